import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from expected import leveraged

import gqr
from gqr.replicate import agreement

TREATMENT = "d_tradeusch_pw"


def assert_recovers(fit, term, truth):
    """The planted curve lies in a wide band, and the band is narrow enough to rule out no effect."""
    band = fit.uniform_band(term, level=0.999)
    assert ((band.conf_low <= truth(band["quantile"])) & (truth(band["quantile"]) <= band.conf_high)).all()
    assert fit.test(term, "zero").p_value < 0.01


@leveraged
def test_the_real_mean_wage_effects_and_a_planted_curve_over_the_real_zones(data_file, tmp_path):
    found = gqr.replicate.adh(tmp_path, workfile=data_file("workfile_china.dta"))
    means = {
        name: fit.tidy().set_index("term").loc[TREATMENT, ["estimate", "std_error"]].tolist()
        for name, fit in found.results["means"].items()
    }
    assert {name: np.round(pair, 3).tolist() for name, pair in means.items()} == {
        "All": [-0.759, 0.253],
        "Men": [-0.892, 0.294],
        "Women": [-0.614, 0.237],
    }
    assert_recovers(found.results["quantiles"]["All"], TREATMENT, lambda u: -1.4 + 1.2 * u)
    assert "Real data" in (tmp_path / "mean_effects.tex").read_text()
    assert "Simulated wages" in (tmp_path / "quantile_effects.tex").read_text()


@pytest.mark.parametrize("real_zones", [False, True])
@leveraged
def test_the_quantile_file_and_the_micro_file_give_the_same_curves(real_zones, data_file, tmp_path):
    zones = gqr.read(data_file("workfile_china.dta")) if real_zones else gqr.simulate.trade_zones()
    wages, parts = gqr.simulate.trade_wages(zones, rows=1_000_000), []
    for code in ("all", "f", "m"):
        rows = wages.data if code == "all" else wages.data[wages.data.sex == code]
        levels = 100 * gqr.first_stage(
            "log_wage ~ 1", rows, group=["year", "czone"], weights="weight", quantiles=np.arange(1, 20) / 20
        ).to_frame().set_index(["year", "czone"])
        changes = pd.concat(
            {1990: levels.loc[2000] - levels.loc[1990], 2000: (levels.loc[2007] - levels.loc[2000]) * 10 / 7},
            names=["yr"],
        )
        parts.append(
            zones.merge(changes.set_axis([f"d_p{p}_lnwkwage" for p in range(5, 100, 5)], axis=1).reset_index()).assign(
                **{"class": code}
            )
        )
    pd.concat(parts).to_csv(tmp_path / "quantiles.csv", index=False)
    from_file = gqr.replicate.adh(tmp_path / "a", quantile_file=tmp_path / "quantiles.csv", simulated=True)
    from_micro = gqr.replicate.adh(
        tmp_path / "b", workfile=zones, micro=wages.data.assign(sex=2 - wages.data.sex.cat.codes), simulated=True
    )
    for name, fit in from_micro.results["quantiles"].items():
        np.testing.assert_allclose(
            from_file.results["quantiles"][name].params.loc[TREATMENT], fit.params.loc[TREATMENT], atol=1e-5
        )
    assert_recovers(from_micro.results["quantiles"]["All"], TREATMENT, lambda u: wages.truth(TREATMENT, u))
    assert "Real" not in from_file.summary + from_micro.summary


@pytest.fixture(scope="module")
def stand_in():
    return gqr.simulate.food_stamps(0.05, effect=4)


@leveraged
def test_the_food_stamp_fit_recovers_the_planted_lower_tail(stand_in, tmp_path):
    found = gqr.replicate.food_stamps(
        tmp_path, births=stand_in.births, rollout=stand_in.rollout, controls=stand_in.controls, simulated=True
    )
    for race in ("black", "white"):
        assert_recovers(found.results[race], "fsp", lambda u: stand_in.truth(race, u))  # noqa: B023
    comparison = found.results["comparison"]
    assert (comparison["clp"].std_errors.loc["fsp"] > 5 * comparison["md"].std_errors.loc["fsp"]).all()
    assert {"figure_2.pdf", "figure_3.pdf", "effects.tex"} <= {path.name for path in found.files}
    assert "Simulated data" in (tmp_path / "comparison.tex").read_text()


def test_the_stand_in_has_the_real_studys_troubles(stand_in):
    births = stand_in.births.merge(stand_in.rollout, on="county", suffixes=("", "_start"))
    births["fsp"] = 12 * (births.year - births.year_start) + births.month - births.month_start >= 3
    groups = births.groupby(["county", "year", (births.month - 1) // 3])
    assert len(births) == pytest.approx(0.05 * 18_860_326, abs=2)
    assert groups.size().quantile(0.95) > 20 * groups.size().quantile(0.05)
    assert births.birth_weight.nunique() < 250
    assert 0.005 < (groups.fsp.nunique() > 1).mean() < 0.015
    assert 0 < (groups.legitimate.count() == 0).mean() < 0.5


def test_a_file_that_lacks_columns_lists_them(stand_in, tmp_path):
    with pytest.raises(gqr.DataError, match="lacks the columns race, month"):
        gqr.replicate.food_stamps(
            tmp_path,
            births=stand_in.births.drop(columns=["month", "race"]),
            rollout=stand_in.rollout,
            controls=stand_in.controls,
        )
    with pytest.raises(gqr.DataError, match="class, d_p5_lnwkwage"):
        gqr.replicate.adh(tmp_path, quantile_file=gqr.simulate.trade_zones())


def test_a_quick_run_sets_every_published_cell_beside_ours(tmp_path):
    command = [sys.executable, "-m", "gqr", "replicate", "tables", "--draws", "20", "--out", tmp_path]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.startswith("Simulated data")
    cells = pd.read_csv(tmp_path / "simulated_cells.csv")
    assert len(cells) == agreement.published()["values"].str.split().str.len().sum() == 1440
    assert ((cells.difference.abs() <= 3)[cells.counted].groupby(cells.paper).mean() >= 0.95).all()
    if shutil.which("pdflatex"):
        for name in ("table_clp_A1.tex", "table_md_1.tex", "table_md_5.tex", "table_chen_II.tex"):
            assert (
                b"Overfull"
                not in subprocess.run(
                    ["pdflatex", "-halt-on-error", name], cwd=tmp_path, capture_output=True, check=True
                ).stdout
            )


@pytest.mark.parametrize("design", [gqr.simulate.clp_design, gqr.simulate.panel_design, gqr.simulate.chen_design])
def test_a_seed_fixes_a_design(design):
    assert design(5, 5, seed=1).data.equals(design(5, 5, seed=1).data)
    assert not design(5, 5, seed=1).data.equals(design(5, 5, seed=2).data)
