"""What a paper's table shows beside the estimates."""

import re
import sys

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import textbook
from expected import warnings_matching

import gqr
from gqr.report.tables.numbers import suitable_decimals


def words(table):
    return " ".join(table.to_text().split())


def foot(table):
    return {term: list(entries) for (term, *_, statistic), entries in table.to_frame().iterrows() if not statistic}


@pytest.fixture(scope="module")
def ols(_people):
    return textbook.md("y ~ x | c + d", _people, group="g", cluster="state")


def test_several_fits_are_numbered_except_in_flat_formats(fits):
    table = gqr.table([fits["md"], fits["md"]], keep="d")
    assert "MD MD Quantile (1) (2)" in words(table)
    assert table.to_csv().startswith("term,quantile,statistic,(1) MD,(2) MD")
    assert "(1)" not in gqr.table(fits, numbered=False).to_text() + str(fits)


def test_specifications_take_a_row_each_with_their_size_as_a_column(people, ols):
    young = textbook.md("y ~ x | c + d", people[people.age < 50], group="g", cluster="state", weights="w")
    table = gqr.table({"All": ols, "Young": young}, layout="specifications", keep="d", rows={"Mine": ["a", "b"]})
    frame = table.to_frame().loc["d"]
    assert frame.columns.tolist() == [*(f"Quantile {q:.2f}" for q in ols.params), "Mine", "Observations"]
    assert frame.loc[("(2) Young", "estimate")].tolist() == [
        *(f"{value:.3f}***" for value in young.params.loc["d"]),
        "b",
        f"{young.nobs:,}",
    ]
    assert len(frame) == 4
    assert "Sampling weights: none (All); w (Young)." in words(table)


def test_sampling_weights_show_and_the_foot_can_be_relabelled(people, ols):
    weighted = textbook.md("y ~ x | d + fe(year)", people, group="g", weights="w")
    shown = foot(gqr.table([ols, weighted], labels={"w": "Survey", "Observations": "Pupils", "year FE": "Years"}))
    assert (shown["Sampling weights"], shown["Years"]) == (["none", "Survey"], ["No", "Yes"])
    assert "Pupils" in shown
    assert "Sampling weights" not in foot(gqr.table(ols))


def test_a_label_that_matches_nothing_is_a_warning(ols):
    with pytest.warns(gqr.GqrWarning, match="'Observation'.*Did you mean 'Observations'"):
        gqr.table(ols, keep="d", labels={"Observation": "N", "c": "Not shown, but a term"})


def test_decimals_are_even_and_own_rows_follow_them(people):
    fit = textbook.md("y ~ x | c + d", people.assign(c=people.c * 30), group="g")
    table = gqr.table(fit, rows={"Mean": 12.5}, statistics=[])
    assert {len(decimals) for decimals in re.findall(r"\.(\d+)", " ".join(table.to_frame().values.ravel()))} == {4}
    assert foot(gqr.table(fit, rows={"A": 12.5, "B": 1e-5, "C": 40.0}, digits=2, statistics=[])) == {
        "A": ["12.50"] * 5,
        "B": ["1e-05"] * 5,
        "C": ["40"] * 5,
    }


def test_own_rows_take_a_value_for_each_column_or_quantile(ols, fits):
    assert foot(gqr.table(ols, quantiles=[0.1, 0.9], rows={"Mine": [1, 2]}))["Mine"] == ["1", "2"]
    by_quantile = pd.Series({0.9: 2.0, 0.1: 1.5})
    assert gqr.table(ols, rows={"Mine": by_quantile}).to_frame().loc["Mine"].values.tolist() == [
        ["1.500", "", "", "", "2.000"]
    ]
    frame = gqr.table({"A": ols, "B": fits["md"]}, rows={"Mine": {"B": by_quantile}}).to_frame()
    assert frame.loc["Mine"].values.tolist() == [["", "1.500"], ["", "2.000"]]


def test_an_event_study_shows_each_fits_reference_period_in_its_place(people):
    data = people.assign(rel=people.year - 2002)
    late, early = (textbook.md(f"y ~ x | i(rel, ref={ref})", data, group="g", quantiles=0.5) for ref in (-1, -2))
    table = gqr.table(late, keep="rel", show=None, stars=None, labels={"rel": "Year"})
    assert re.search(r"Year: -2 \S+ Year: -1 ref. Year: 0", words(table))
    assert "ref." not in table.to_csv() + gqr.table(late, keep="rel::0").to_text()
    both = gqr.table([late, early], keep="rel", show=None)
    assert re.search(r"rel::-2 \S+ ref. rel::-1 ref. \S+ rel::0", words(both))


def test_stars_follow_the_p_values_that_are_shown(ols):
    wild = ols.wild_bootstrap("d", draws=99)
    table = gqr.table(ols, keep=["d", "x"], tests={"Wild": wild, "Other": wild.assign(p_value=0.5)})
    frame = table.to_frame()
    assert frame.loc[("d", "Wild p_value")].tolist() == ["[0.010]"] * 5
    assert frame.loc[("d", "Other p_value")].tolist() == ["{0.500}"] * 5
    assert [text.count("*") for text in frame.xs("estimate", level="statistic").iloc[:, 0]] == [2, 3]
    assert "Wild p-values are in brackets. Other p-values are in braces." in words(table)
    assert "from the Wild p-values where shown, and otherwise from the standard errors" in words(table)
    assert r"\{0.500\}" in table.to_latex()


def test_anderson_rubin_sets_stand_under_the_fits_that_have_them(people, ols):
    with warnings_matching("weak"):
        strong, weak = (textbook.md(f"y ~ x | c | d ~ {z}", people, group="g", cluster="state") for z in ("z", "z3"))
    tests = {"Anderson-Rubin": lambda fit: fit.anderson_rubin("d", level=0.9)}
    table = gqr.table([ols, strong, weak], keep="d", quantiles=0.5, tests=tests)
    [(low, high)] = strong.anderson_rubin("d", level=0.9).query("quantile == 0.5")[["conf_low", "conf_high"]].values
    shown = table.to_frame().loc[("d", "Anderson-Rubin set")].tolist()
    assert shown == ["", f"[{low:.3f}, {high:.3f}]", "(-inf, inf)"]
    assert "Anderson-Rubin 90% confidence sets are in brackets" in words(table)
    assert "p < 0.01, from the standard errors" in words(table)


def test_a_set_may_have_several_pieces_or_none(ols):
    pieces = [(0.1, "unbounded", -np.inf, -1), (0.1, "unbounded", 2, np.inf), (0.5, "empty", np.nan, np.nan)]
    frame = pd.DataFrame(pieces, columns=["quantile", "shape", "conf_low", "conf_high"]).assign(term="d")
    table = gqr.table(ols, quantiles=[0.1, 0.5], digits=1, tests={"AR": frame})
    assert table.to_frame().loc[("d", "AR set")].tolist() == ["(-inf, -1.0] U [2.0, inf)", "empty"]


def test_a_test_that_is_not_this_fits_is_refused(ols, fits):
    wild = ols.wild_bootstrap("d", draws=99)
    for shown, source, message in [
        (fits["md"], wild, "other estimates"),
        ([ols, ols], wild, "1 frame for 2 fits"),
        (ols, ols.wild_bootstrap("d", draws=99, value=1), "other than 0"),
        (ols, ols.params, "with the columns"),
        (ols, lambda fit: fit.anderson_rubin("d"), "endogenous"),
    ]:
        with pytest.raises(gqr.GqrError, match=message):
            gqr.table(shown, tests={"Wild": source})


def test_the_note_describes_a_bootstrap(people):
    fit = textbook.md("y ~ 1 | d", people, group="g", cluster="state", quantiles=0.5, small_sample="jackknife")
    assert "are from a weighted bootstrap with 99 draws, clustered by state." in words(gqr.table(fit.bootstrap(99)))


def test_a_permutation_test_brings_its_p_value_over_all_quantiles(people):
    fit = textbook.md("y ~ x | d + c", people, group="g")
    test = fit.permutation_test("c", draws=99)
    table = gqr.table(fit, keep="c", tests={"Permutation": test})
    assert table.to_frame().loc[("c", "Permutation p_value")].tolist() == [f"[{p:.3f}]" for p in test.p_value]
    assert foot(table)["Permutation p-value, all quantiles"][0] == f"{test.p_value_uniform[0]:.3f}"


@pytest.mark.parametrize(("method", "treatment"), [("md", "treat"), ("clp", "treat"), ("chen", "treat"), ("md", "arm")])
def test_the_baseline_is_the_untreated_groups_average_quantile(people, method, treatment):
    data = people.assign(treat=people.g % 3 > 0, arm=(people.g % 3).map({0: "control", 1: "low", 2: "tall"}))
    fit = getattr(textbook, method)(f"y ~ 1 | {treatment} + c", data, group="g", quantiles=0.5)
    medians = data[~data.treat].groupby("g").y.agg(["median", "size"])
    expected = np.average(medians["median"], weights=medians["size"] if method == "md" else None)
    table = gqr.table(fit, baseline=treatment, digits=8)
    assert float(table.to_frame().loc["Untreated groups"].iloc[0, 0]) == pytest.approx(expected, abs=1e-8)
    ending = ", whatever the group quantile." if method == "chen" else "."
    assert f"where {treatment} is 0{ending}" in words(table)


def test_the_baseline_is_taken_where_the_effect_is_and_a_difference_has_none(people):
    data = people.assign(treat=people.g % 2)
    clp, md = textbook.clp("y ~ x | treat", data, group="g", at={"x": 1}), textbook.md("y ~ x | treat", data, group="g")
    stage = textbook.first_stage("y ~ x", data, group="g")
    expected = [stage.to_frame(at={"x": 1})["q0.9"][::2].mean(), stage.fitted(data)[0.9][data.treat == 0].mean()]
    table = gqr.table([clp, md, gqr.difference(clp, md)], baseline="treat", quantiles=0.9)
    assert table.to_frame().loc["Untreated groups"].iloc[0].tolist() == [*(f"{value:.3f}" for value in expected), ""]


@pytest.mark.parametrize(("treatment", "message"), [("x", "no group-level term"), ("d", "there is none")])
def test_a_baseline_needs_untreated_groups(ols, treatment, message):
    with pytest.raises(gqr.OptionError, match=message):
        gqr.table(ols, baseline=treatment)


def test_an_estimate_with_no_error_has_no_stars(degenerate):
    table = gqr.table(degenerate, keep="d", quantiles=[0.5, 0.9])
    assert table.to_frame().loc["d"].values.tolist() == [
        [f"{degenerate.params.loc['d', 0.5]:.3f}", "unsolved"],
        ["n/a", "n/a"],
    ]
    assert "are clustered. n/a: the estimate has no standard error." in words(table)


@pytest.mark.parametrize("layout", ["quantiles", "models", "specifications"])
def test_derived_fits_go_into_every_layout_and_format(fits, degenerate, layout, tmp_path):
    shown = [gqr.difference(fits["md"], fits["clp"]), fits["md"].combine({"Sum": {"c": 1, "d": 1}}), degenerate]
    table = gqr.table(shown, layout=layout, keep=["d", "Sum"], digits=4)
    for extension in ("tex", "txt", "md", "html", "csv", "docx", "xlsx"):
        table.save(tmp_path / f"t.{extension}")
    for fit, term in zip(shown, ["d", "Sum", "d"], strict=True):
        assert f"{fit.params.loc[term, 0.1]:.4f}" in table.to_text()
        assert len(fit.__maketables_coef_table__) == fit.params.size


TEXT = "=SUM(A1) <w:b/> & #N/A"


@pytest.fixture
def with_text(fits):
    named = {"007": fits["md"], TEXT: fits["clp"]}
    return gqr.table(
        named, keep="d", statistics=[], labels={"d": TEXT}, rows={"#N/A": "1.5"}, caption=TEXT + "\x00", notes=TEXT
    )


def test_a_word_file_holds_the_table_and_keeps_text_as_text(with_text, fits, tmp_path):
    with_text.save(tmp_path / "t.docx", landscape=True)
    document = docx.Document(tmp_path / "t.docx")
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert rows[:3] == [["", "007", TEXT], ["Quantile", "(1)", "(2)"], [TEXT] * 3]
    assert rows[3] == ["0.10", *(f"{fits[method].params.loc['d', 0.1]:.3f}***" for method in ("md", "clp"))]
    assert all(TEXT in paragraph.text for paragraph in document.paragraphs)
    assert document.sections[0].page_width > document.sections[0].page_height


def test_a_workbook_holds_estimates_as_numbers_and_the_users_text_as_text(with_text, fits, tmp_path):
    with_text.save(tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    assert {cell.data_type for row in sheet for cell in row} == {"s", "n"}
    assert [sheet[place].value for place in ("B2", "C2", "A4", "A15", "B15")] == ["007", TEXT, TEXT, "#N/A", "1.5"]
    assert [(sheet[place].value, sheet[place].number_format) for place in ("B5", "B6")] == [
        (round(fits["md"].params.loc["d", 0.1], 3), r"#,##0.000\*\*\*"),
        (round(fits["md"].std_errors.loc["d", 0.1], 3), r"\(#,##0.000\)"),
    ]


@pytest.mark.parametrize(("library", "name"), [("docx", "t.docx"), ("openpyxl", "t.xlsx")])
def test_without_its_library_an_office_file_names_the_extra(with_text, library, name, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(gqr.MissingExtraError, match="`io` extra"):
        with_text.save(tmp_path / name)
    assert list(tmp_path.iterdir()) == []


def test_extreme_combinations_keep_their_stars_or_are_refused(ols):
    for weight in (1e-100, 1e100):
        frame = gqr.table(ols.combine({"a": {"d": weight}})).to_frame()
        assert frame.loc[("a", "estimate")].tolist() == [f"{value * weight:.2e}***" for value in ols.params.loc["d"]]
    for weight in (1e-200, 1e200):
        with pytest.raises(gqr.OptionError, match="Rescale"):
            ols.combine({"a": {"d": weight}})
    assert suitable_decimals(np.array([1e200]), np.array([np.inf])) is None


def test_the_note_names_terms_with_few_effective_clusters(people, ols):
    people["policy"] = 1 * ((people.state == 0) & (people.year >= 2002))
    with pytest.warns(gqr.InferenceWarning, match=r"policy \((1\.\d)\)") as caught:
        lone = textbook.md("y ~ x | d + policy", people, group="g", cluster="state")
    [count] = re.findall(r"policy \((1\.\d)\)", str(caught[0].message))
    assert f"effective clusters stand behind Reform ({count})" in words(gqr.table(lone, labels={"policy": "Reform"}))
    wide = textbook.md("y ~ x | policy", people.assign(policy=people.state % 2), group="g", cluster="state")
    assert f"policy ({count} in Lone)" in words(gqr.table({"Wide": wide, "Lone": lone}))
    assert "effective" not in words(gqr.table(lone, keep="x")) + words(gqr.table(wide))
    assert str(lone).count("Few effective") == 1


def test_specifications_say_which_rows_weight_their_groups_otherwise(people, ols):
    equal = textbook.md("y ~ x | c + d", people, group="g", cluster="state", group_weights="equal")
    assert "Group weights: size (A); equal (B)." in words(gqr.table({"A": ols, "B": equal}, layout="specifications"))
    assert "Group weights" not in words(gqr.table([ols, ols], layout="specifications"))


def test_office_files_make_room_for_long_text(ols, tmp_path):
    table = gqr.table(ols, keep="d", labels={"d": "Long " * 12}, rows={"Controls": "Many " * 70})
    table.save(tmp_path / "t.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "t.xlsx").active
    heights = {str(cell.value)[:4]: sheet.row_dimensions[cell.row].height for cell in sheet["A"]}
    assert (heights["Long"], heights["Obse"]) == (30, None)
    assert heights["Cont"] > 15
    table.save(tmp_path / "t.docx")
    estimate = docx.Document(tmp_path / "t.docx").tables[0].cell(2, 1)
    assert estimate.vertical_alignment == docx.enum.table.WD_CELL_VERTICAL_ALIGNMENT.BOTTOM


def test_another_fits_confidence_sets_are_refused(fits):
    with pytest.raises(gqr.OptionError, match="other estimates than the fit"):
        gqr.table(fits["md"], tests={"Anderson-Rubin": fits["clp"].anderson_rubin("d")})


def test_a_p_value_over_quantiles_says_which_terms_it_tests(ols):
    joint = {"Wild": ols.wild_bootstrap(["c", "d"], draws=99)}
    assert "Wild p-value, all quantiles, c and d" in foot(gqr.table(ols, keep="d", tests=joint))
    table = gqr.table(ols, keep="x", tests=joint)
    assert "Wild p-value, all quantiles, c and d" in foot(table)
    assert "in brackets" not in words(table)


def test_the_note_keeps_nested_names_apart(people, ols):
    by_group = textbook.md("y ~ x | c + d", people, group="g")
    table = gqr.table({"A": {"one": ols, "two": by_group}, "B": {"one": ols}})
    assert "clustered by state (one); clustered by g (two)" in words(table)
    table = gqr.table({"A": {"one": ols, "two": by_group}, "B": {"one": by_group, "two": ols}})
    assert "clustered by state (A, one and B, two)" in words(table)
