import csv
import io
import re
from html.parser import HTMLParser

import maketables
import numpy as np
import pytest
import textbook

import gqr

HOSTILE = "=<b>a|b</b> *c* & 1e3"


def test_every_format_shows_the_estimate_and_its_error(fits, tmp_path):
    table, fit = gqr.table(fits), fits["chen"]
    estimate, error = (f"{frame.loc['d', (0.25, 0.75)]:.3f}" for frame in (fit.params, fit.std_errors))
    assert table.to_frame().loc[("d", "0.25"), "Chen, group quantile 0.75"].tolist() == [f"{estimate}***", f"({error})"]
    for extension in ("tex", "txt", "md", "csv", "html"):
        table.save(tmp_path / f"t.{extension}")
        content = re.sub(r"</?span[^>]*>", "", (tmp_path / f"t.{extension}").read_text("utf-8"))
        shown_error = f",{error}" if extension == "csv" else f"({error})"
        assert all(part in content for part in (estimate, shown_error, "clustered by state"))


@pytest.mark.parametrize("layout", ["auto", "quantiles", "models"])
def test_the_default_fits_100_columns_and_loses_no_number(fine, layout):
    for shown in (fine["md"], fine["chen"], fine):
        text = gqr.table(shown, layout=layout, digits=3).to_text()
        assert max(map(len, text.splitlines())) <= 100
        assert len(re.findall(r"\(\d+\.\d+\)", text)) == len(shown.tidy())
    assert max(map(len, fine.summary().splitlines())) <= 100


def test_a_chen_column_always_names_its_group_quantile(fits):
    assert gqr.table(fits, group_quantiles=0.5).to_frame().columns.tolist() == ["CLP", "MD", "Chen, group quantile 0.5"]
    assert gqr.table(fits["chen"]).to_frame().columns[0] == "Group quantile 0.25"
    assert "Group quantile 0.75" in gqr.table(fits, layout="quantiles").to_text()


def test_terms_and_quantiles_are_chosen_ordered_and_named(fits):
    table = gqr.table(
        fits["md"], drop="Int*", order=["x"], labels={"d": "Policy"}, quantiles=[0.9, 0.1], statistics=[], show=None
    ).to_frame()
    assert table.index.get_level_values("term").tolist() == ["x", "Policy", "c"]
    assert table.columns.tolist() == ["Quantile 0.1", "Quantile 0.9"]


def test_intervals_p_values_and_stars(fits):
    row = fits["md"].tidy().query("term == 'c' and quantile == 0.5").iloc[0]

    def cells(**options):
        return (
            gqr.table(fits["md"], keep="c", quantiles=0.5, digits=2, statistics=[], **options)
            .to_frame()
            .iloc[:, 0]
            .tolist()
        )

    assert cells(show="ci", stars=None) == [f"{row.estimate:.2f}", f"[{row.conf_low:.2f}, {row.conf_high:.2f}]"]
    assert cells(show="p", stars=[row.p_value * 1.01, row.p_value * 0.99]) == [
        f"{row.estimate:.2f}*",
        f"[{row.p_value:.3f}]".replace("0.000", "<0.001"),
    ]


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e-3, 100, 1e6, 1e12])
def test_digits_suit_any_scale(people, unit):
    fit = textbook.md("y ~ x | d", people.assign(d=people.d / unit), group="g", quantiles=0.5)
    shown = [float(re.sub("[(),*]", "", text)) for text in gqr.table(fit).to_frame().loc["d"].iloc[:, 0]]
    np.testing.assert_allclose(shown, [fit.params.loc["d", 0.5], fit.std_errors.loc["d", 0.5]], rtol=0.03)


def test_the_foot_describes_each_fit(people, fits):
    absorbed = textbook.clp("y ~ x | d + fe(year)", people, group="g", at={"x": 1}, group_weights="gw")
    table = gqr.table({"A": fits["md"], "B": absorbed}, rows={"Mine": {"B": True}, "Mean": [1.23456, 2000]})
    foot = {term: cells.tolist() for (term, _, statistic), cells in table.to_frame().iterrows() if not statistic}
    assert foot == {
        "Mine": ["", "Yes"],
        "Mean": ["1.235", "2,000"],
        "Observations": [f"{len(people):,}"] * 2,
        "Groups": ["120", "120"],
        "Clusters": ["30", "120"],
        "year FE": ["No", "Yes"],
        "Group weights": ["size", "gw"],
        "Evaluated at": ["", "x=1"],
        "Instrument F": [f"{fits['md'].instrument_strength().f_statistic[0]:.1f}", ""],
    }
    assert (
        table.to_frame().loc[("J test [p-value]", "0.50", "estimate"), "A"] == f"{fits['md'].j_test().statistic[2]:.2f}"
    )
    assert "clustered by state (A); clustered by g (B)" in " ".join(table.to_text().split())


def test_nested_fits_give_panels(fits):
    frame = gqr.table({"Men": fits, "Women": {"MD": fits["clp"]}}, keep="d").to_frame()
    assert frame.index.get_level_values("panel").unique().tolist() == ["Panel A: Men", "Panel B: Women"]
    assert frame.loc["Panel B: Women"]["MD"].tolist() == frame.loc["Panel A: Men"]["CLP"].tolist()
    assert gqr.table([fits["md"], fits["md"]]).to_frame().columns.tolist() == ["(1) MD", "(2) MD"]


def test_a_users_text_stays_text(fits):
    table = gqr.table(
        {HOSTILE: fits["md"], "007": fits["clp"]},
        labels={"d": HOSTILE},
        rows={HOSTILE: HOSTILE},
        notes=HOSTILE,
        caption=HOSTILE,
    )
    cells = [cell for row in csv.reader(io.StringIO(table.to_csv())) for cell in row]
    assert f"'{HOSTILE}" in cells
    assert not any(cell.startswith("=") for cell in cells)
    rows = [line for line in table.to_markdown().splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in rows} == {4}
    assert "007" in rows[0]
    assert "<b>" not in table.to_markdown()
    texts, parser = [], HTMLParser()
    parser.handle_data = texts.append
    parser.feed(table.to_html())
    assert texts.count(HOSTILE) == 7


def test_printing_a_summary_builds_no_html(fits, monkeypatch):
    monkeypatch.setattr(gqr.Table, "to_html", None)
    assert "Clusters" in str(fits)


def test_a_comparison_keeps_every_fit_under_its_own_name(people):
    women, men = (textbook.md("y ~ x | d", people[people.female == sex], group="g") for sex in (1, 0))
    both = gqr.Comparison({"Women": women, "Men": men})
    for name, fit in both.items():
        assert f"{fit.params.loc['d', 0.5]:.3f}" in str(both)
        assert f"{name}: g: {fit.n_groups} groups, {fit.nobs:,} rows" in str(both)
    assert gqr.table(both).to_frame().columns.tolist() == ["Women", "Men"]
    assert both.plot().get_legend_handles_labels()[1][:2] == ["Women", "Men"]


def test_a_comparison_of_methods_names_each_in_full(people):
    fits = textbook.compare("y ~ x | d", people, group="g", methods=["md", "clp"], model="within")
    assert gqr.table(fits).to_frame().columns.tolist() == ["MD within", "CLP"]


def test_fits_show_as_html_in_a_notebook(fits):
    assert all("<table" in shown._repr_html_() for shown in (fits, fits["md"], fits["md"].summary(), gqr.table(fits)))


def test_maketables_reads_a_fit(people, fits):
    median = textbook.md("y ~ x | d + fe(year)", people, group="g", quantiles=0.5)
    shown = maketables.ETable([median, fits["chen"]], coef_fmt="b:.3f").df
    assert shown.loc[("coef", "d")].iloc[0].strip() == f"{median.params.loc['d', 0.5]:.3f}"
    assert "d (quantile 0.1, group quantile 0.25)" in shown.index.get_level_values(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "dd"}, "Did you mean"),
        ({"quantiles": 0.33}, "no quantile"),
        ({"layout": "grid"}, "gqr.chen"),
        ({"rows": {"a": [1, 2]}}, "2 values for 3 fits"),
        ({"stars": [5]}, "significance"),
        ({"show": "t"}, "se"),
    ],
)
def test_a_bad_choice_says_why(fits, options, message):
    with pytest.raises(gqr.OptionError, match=message):
        gqr.table(fits, **options)


def test_a_file_that_cannot_be_written_says_why(fits, tmp_path):
    with pytest.raises(gqr.OptionError, match=r"\.tex"):
        gqr.table(fits).save(tmp_path / "t.odt")
    with pytest.raises(gqr.FileError, match="does not exist"):
        gqr.table(fits).save(tmp_path / "nowhere" / "t.tex")
