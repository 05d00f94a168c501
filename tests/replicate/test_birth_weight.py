"""The food-stamp replication, on simulated births under gqr's names and in the published layouts."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from planted import assert_recovers

import gqr
from gqr.cli import main
from gqr.replicate.birth_weight import published_curves
from gqr.replicate.birth_weight.report import planted_low_weight

SCALE = 0.02
few_clusters = pytest.mark.filterwarnings(
    "ignore:.*(Few effective clusters|So few clusters|With only):gqr.InferenceWarning"
)


@pytest.fixture(scope="module")
def stand_in():
    return gqr.simulate.food_stamps(SCALE)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return gqr.simulate.food_stamp_files(tmp_path_factory.mktemp("published"), SCALE)


def clean_tables(stand_in):
    return {"births": stand_in.births, "rollout": stand_in.rollout, "controls": stand_in.controls}


def counts(frame):
    return dict(zip(frame.reason, frame.rows, strict=True))


@few_clusters
def test_every_part_recovers_the_planted_effect(tmp_path):
    strong = gqr.simulate.food_stamps(0.05, effect=8)
    found = gqr.replicate.food_stamps(tmp_path, **clean_tables(strong), simulated=True)
    beyond = found.results["beyond"]
    for race in ("black", "white"):
        assert_recovers(found.results[race], "fsp", lambda u: strong.truth(race, u))  # noqa: B023
        share = beyond["low_weight"][race].statistics.tidy().set_index("term").loc["below::2500"]
        planted = planted_low_weight(strong, race, found.results[race])
        assert abs(share.estimate - planted) < 3 * share.std_error < -planted
    # Black mothers have only three effective clusters at this size.
    assert_recovers(beyond["did"]["white"]["imputation"], "ATT", lambda u: strong.truth("white", u))
    assert_recovers(beyond["defaults"]["white"], "fsp", lambda u: strong.truth("white", u))
    assert "bias-corrected" in beyond["defaults"]["white"].summary()
    assert_recovers(beyond["chen"]["white"]["chen"], "fsp", lambda u: strong.truth("white", u))

    comparison = found.results["comparison"]
    assert (comparison["clp"].std_errors.loc["fsp"] > 5 * comparison["md"].std_errors.loc["fsp"]).all()
    assert "published" not in found.results
    for path in found.files:
        if path.suffix in (".tex", ".txt"):
            assert "Simulated data" in path.read_text()
            assert ("Beyond the paper" in path.read_text()) == path.name.startswith(("beyond", "summary"))


def test_the_lifted_births_are_those_that_the_programme_takes_over_the_threshold():
    treated, untreated = (gqr.simulate.food_stamps(0.01, effect=effect) for effect in (8, 0))
    before, after = untreated.births.birth_weight, treated.births.birth_weight
    rounded = 2495  # 88 ounces, which holds weights on both sides of 2,500 grams
    assert not untreated.lifted.any()
    assert treated.lifted[(before < rounded) & (after > rounded)].all()
    assert not treated.lifted[(before > rounded) | (after < rounded)].any()


def test_the_stand_in_has_the_real_studys_troubles():
    stand_in = gqr.simulate.food_stamps(0.05)
    births = stand_in.births.merge(stand_in.rollout, on="county", suffixes=("", "_start"))
    births["fsp"] = 12 * (births.year - births.year_start) + births.month - births.month_start >= 3
    groups = births.groupby(["county", "year", (births.month - 1) // 3])
    assert len(births) == pytest.approx(0.05 * 18_860_326, abs=2)
    assert groups.size().quantile(0.95) > 20 * groups.size().quantile(0.05)
    assert births.birth_weight.nunique() < 250
    assert 0.005 < (groups.fsp.nunique() > 1).mean() < 0.015
    assert 0 < (groups.legitimate.count() == 0).mean() < 0.5


@few_clusters
def test_the_published_layouts_give_the_estimates_of_the_clean_tables(stand_in, files, tmp_path, capsys):
    clean = gqr.replicate.food_stamps(tmp_path / "clean", **clean_tables(stand_in), beyond=False, simulated=True)
    published = gqr.replicate.food_stamps(tmp_path / "published", **files, beyond=False)
    for name in ("black", "white", "comparison"):
        pd.testing.assert_frame_equal(published.results[name].tidy(), clean.results[name].tidy(), rtol=1e-5, atol=1e-6)

    births = published.results["births"]
    dropped = counts(births[births.action == "dropped"])
    assert set(dropped) == {
        "dbirwt is 9999, not stated",
        "mrace is 9, not stated",
        "mrace is 3, neither black nor white",
        "dmage is 99, not stated",
        "dlegit is 9, not stated",
        "stateres is above 51, a foreign resident",
    }
    assert births.rows[0] - sum(dropped.values()) == len(stand_in.births)
    assert all(reason in published.summary for reason in dropped)
    assert published.summary.startswith("Simulated data")

    flags = [text for name in ("rollout", "controls", "crosswalk") for text in (f"--{name}", str(files[name]))]
    pattern = str(files["rollout"].with_name("natl19*.csv"))
    assert main(["replicate", "food-stamps", "--births", pattern, *flags, "--no-beyond", "--out", str(tmp_path)]) == 0
    assert capsys.readouterr().out.startswith(published.summary)


@few_clusters
def test_data_that_are_not_marked_as_simulated_stand_beside_the_published_curves(stand_in, tmp_path):
    tables = clean_tables(stand_in) | {"births": stand_in.births.query("year < 1977")}
    tables = {name: pd.DataFrame(dict(table.items())) for name, table in tables.items()}  # without their mark
    found = gqr.replicate.food_stamps(tmp_path, **tables, beyond=False)
    compared = pd.read_csv(tmp_path / "against_published.csv").set_index(["curve", "quantile"])
    assert len(compared) == 4 * 19
    assert compared.note.str.match("Real data. The paper has 1968-77, but .* 1976. Published: read from").all()
    for curve, fit in [
        ("figure_2_white", found.results["white"]),
        ("figure_3_clp", found.results["comparison"]["clp"]),
    ]:
        np.testing.assert_allclose(compared.loc[curve].estimate, fit.params.loc["fsp"], rtol=1e-5)
    assert compared.loc[("figure_2_black", 0.05)].published_estimate == 29.19
    assert "2,822,091" in found.summary
    black = tables["births"].query("race == 'black'").merge(stand_in.rollout, on="county", suffixes=("", "_start"))
    is_treated = 12 * (black.year - black.year_start) + black.month - black.month_start >= 3
    varies = is_treated.groupby([black.county, black.year, (black.month - 1) // 3]).transform("nunique") > 1
    assert f"in Figure 3: {varies.sum():,} births: the treatment varies" in found.summary
    assert (tmp_path / "against_published.pdf").exists()
    if shutil.which("pdflatex"):
        preamble = r"\documentclass{article}\usepackage{booktabs,dcolumn,graphicx,longtable}\begin{document}"
        (tmp_path / "all.tex").write_text(preamble + r"\input{against_published}\end{document}")
        subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, capture_output=True, check=True)


def test_the_published_curves_have_the_papers_ratio_of_widths():
    curves = published_curves.published().set_index(["curve", "quantile"])
    widths = curves.conf_high - curves.conf_low
    assert round((widths["figure_3_clp"] / widths["figure_3_md"]).mean()) == 14


@few_clusters
@pytest.mark.filterwarnings("ignore:.*Chen fits a dummy:gqr.InferenceWarning")
def test_an_analysis_beyond_the_paper_that_fails_costs_nothing_else(stand_in, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise gqr.IdentificationError("No group is untreated.")

    monkeypatch.setattr(gqr, "did", refuse)
    with pytest.warns(gqr.SpecificationWarning, match="For imputation and MD, black mothers; .*No group is untreated"):
        found = gqr.replicate.food_stamps(tmp_path, **clean_tables(stand_in), simulated=True)
    assert "Not estimated: imputation and MD, white mothers" in found.summary
    assert {"effects.tex", "beyond_low_weight.tex"} <= {path.name for path in found.files}
