"""Fixed effects, several outcomes, shared rows, panels and populations, as a paper shows them."""

import re

import pytest
import textbook

import gqr

# These fits are made for their descriptions, and the advice on their errors is beside the point.
pytestmark = pytest.mark.filterwarnings("ignore::gqr.SpecificationWarning", "ignore::gqr.InferenceWarning")


def words(table):
    return " ".join(table.to_text().split())


def effects(fits):
    rows = gqr.table(fits, statistics=["fixed_effects"]).to_frame().iterrows()
    return {term.removesuffix(" FE"): " ".join(entries) for (term, *_), entries in rows if term.endswith(" FE")}


@pytest.fixture(scope="module")
def panel(_people):
    return _people.assign(
        region=_people.state % 3,
        t=_people.year - 2000.0,
        start=(2001 + _people.state % 4).where(_people.state % 4 < 3),
        policy=lambda p: 1 * (p.year >= p.start),
        rel=lambda p: (p.year - p.start).fillna(-1).astype(int),
        y2=_people.y + _people.x,
    )


def md(formula, data, **options):
    return textbook.md(formula, data, **{"group": ["state", "year"], "quantiles": 0.5} | options)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("fe(region:year)", "fe(year:region)", {"region:year": "Yes Yes"}),
        ("fe(state)", "fe(state[t])", {"state": "Yes Yes", "state[t]": "No Yes"}),
        ("fe(year)", "fe(region:year)", {"year": "Yes Yes", "region:year": "No Yes"}),
        ("fe(region)", "fe(state)", {"region": "Yes Yes", "state": "No Yes"}),
        ("fe(region[t])", "fe(state[t])", {"region[t]": "Yes Yes", "state[t]": "No Yes"}),
        ("fe(region[t])", "fe(state)", {"region[t]": "Yes No", "state": "No Yes"}),
        ("fe(region:year)", "fe(region, year)", {"region:year": "Yes No", "region": "Yes Yes", "year": "Yes Yes"}),
        ("fe(year)", "C(year)", {"year": "Yes Yes"}),
        ("fe(year)", "i(year, ref=2001)", {"year": "Yes Yes"}),
        ("fe(year)", "i(year, c, ref=2001)", {"year": "Yes No"}),
        ("fe(year)", "C(year > 2001)", {"year": "Yes No"}),
        ("fe(region)", "C(state)", {"region": "Yes Yes"}),
        ("fe(region[t])", "C(region) * t", {"region[t]": "Yes Yes"}),
    ],
)
def test_a_fit_has_every_effect_that_its_dummies_span(panel, first, second, expected):
    assert effects([md(f"y ~ 1 | d + {terms}", panel) for terms in (first, second)]) == expected


def test_nesting_in_a_subsample_says_nothing_of_the_whole(panel):
    one_year = md("y ~ 1 | d + fe(region)", panel[(panel.year == 2001) | (panel.state == 0)])
    assert effects([one_year, md("y ~ 1 | d + fe(year)", panel)])["region"] == "Yes No"


def test_a_roll_outs_trends_and_a_differences_parts_count(panel):
    trends = textbook.did("y ~ 1 | fe(state[t])", panel.assign(start=panel.start + 1), **ROLLOUT)
    both, years = (md(f"y ~ 1 | d + fe({keys})", panel) for keys in ("state, year", "region:year"))
    shown = effects([both, trends, gqr.difference(both, years)])
    assert (shown["state"], shown["year"]) == ("Yes Yes Yes / No", "Yes Yes Yes")


ROLLOUT = {"unit": "state", "time": "year", "adopted": "start", "quantiles": 0.5}
QUESTION = "Total scaled score in the mathematics test at the end of the year"


@pytest.fixture(scope="module")
def by_outcome(panel, tmp_path_factory):
    path = tmp_path_factory.mktemp("labelled") / "scores.dta"
    panel[["y", "y2", "d", "state", "year"]].to_stata(path, variable_labels={"y": QUESTION, "y2": "Reading"})
    return {name: md(f"{name} ~ 1 | d", path) for name in ("y", "y2")}


def test_outcomes_head_their_fits_and_a_long_label_goes_in_the_note(by_outcome):
    for shown in (gqr.Comparison(by_outcome), list(by_outcome.values())):
        table = gqr.table(shown)
        assert [re.sub(r"\(\d\) ", "", head) for head in table.to_frame()] == ["y", "Reading"]
        assert f"Outcomes: y is {QUESTION}." in words(table)
    table = gqr.table(by_outcome, layout="specifications", statistics=[], labels={"y": "Maths"}, rows={"A": {"y": 1}})
    assert table.to_frame().columns.tolist() == ["Quantile 0.5", "A"]
    assert "(1) Maths" in words(table)
    assert "utcome" not in words(table)


def test_outcomes_under_one_label_keep_their_columns(by_outcome):
    assert gqr.table(by_outcome, labels={"y": "Score", "y2": "Score"}).to_frame().shape[1] == 2


def test_the_note_gives_the_outcomes_of_fits_with_other_names(by_outcome):
    named = dict(zip("AB", by_outcome.values(), strict=True))
    assert f"Outcomes: {QUESTION} (A); Reading (B)." in words(gqr.table(named))
    assert "Outcomes:" not in words(gqr.table(named, statistics=["outcome"]))


def test_long_text_does_not_part_an_estimate_from_its_error(by_outcome):
    table = gqr.table({QUESTION: by_outcome["y"]}, layout="specifications", keep="d", statistics=["outcome"])
    assert re.search(r"\d\*\*\*.*\n.*\(0\.\d+\)", table.to_text())
    [row] = [line for line in table.to_latex().splitlines() if "^{***}" in line]
    assert "tabular" not in row


def test_terms_under_one_label_share_a_row_unless_one_fit_has_both(panel):
    fits = [md("y ~ 1 | policy + d + fe(state, year)", panel, cluster="state"), textbook.did("y ~ 1", panel, **ROLLOUT)]
    frame = gqr.table(fits, labels={"policy": "Law", "ATT": "Law"}, stars=None).to_frame()
    assert frame.loc[("Law", "estimate")].tolist() == [f"{fit.params.iloc[0, 0]:.3f}" for fit in fits]
    assert words(gqr.table(fits, labels={"policy": "Law", "d": "Law"})).count("Law") == 2


def test_event_studies_under_one_label_run_in_time_order(panel):
    dummies = md("y ~ 1 | i(rel, ref=-1) + fe(state, year)", panel[panel.rel > -2], cluster="state")
    staggered = textbook.did("y ~ 1", panel, **ROLLOUT, method="not_yet", by="event")
    table = gqr.table([dummies, staggered], labels={"rel": "Year", "event": "Year"})
    years = [int(year) for year in re.findall(r"Year: (-?\d)", words(table))]
    assert years == list(range(years[0], years[-1] + 1))
    assert "Year: -1 ref. ref." in words(table)


def test_the_note_says_once_what_the_fits_share(panel):
    plain, jackknifed = (md("y ~ 1 | d", panel, cluster="state", small_sample=kind) for kind in (True, "jackknife"))
    note = words(gqr.table({name: {"A": plain, "B": jackknifed} for name in ("Men", "Women")}))
    assert "clustered by state. They are from the usual formula (A); jackknifed (B)." in note


def test_panels_share_the_rows_of_the_foot_that_are_alike(by_outcome):
    table = gqr.table(by_outcome, layout="quantiles", rows={"Mine": ["a", "b"]})
    for text in (table.to_text(), table.to_latex(), table.to_html(), table.to_markdown()):
        assert (text.count("Observations"), text.count("Mine")) == (1, 2)
        assert text.index("Observations") > text.rindex("Mine")
    assert table.to_csv().count("Observations") == 2


@pytest.fixture(scope="module")
def population(panel):
    return gqr.population(md("y ~ 1 | d", panel), panel, after={"d": 1}, below=5, statistics=["mean", "gap"])


def test_a_population_shows_before_after_and_effect(population, tmp_path):
    table = gqr.table(population, digits=4, stars=None, labels={"mean": "Average"})
    frame = table.to_frame()
    assert frame.columns.tolist() == ["Before", "After", "Effect"]
    for name, key in [("Quantile 0.25", "quantile::0.25"), ("Average", "mean"), ("Share under 5", "below::5")]:
        before, after = population.levels.loc[key]
        assert frame.loc[(name, "estimate")].tolist() == [f"{value:.4f}" for value in (before, after, after - before)]
    error = population.statistics.std_errors.loc["below::5"].iloc[0]
    assert frame.loc[("Share under 5", "std_error")].tolist() == ["", "", f"({error:.4f})"]
    for extension in ("tex", "txt", "md", "html", "csv", "docx", "xlsx"):
        table.save(tmp_path / f"t.{extension}")


def test_a_populations_rows_take_the_decimals_that_their_own_errors_need(panel):
    scaled = panel.assign(y=100 + 10 * panel.y)
    effects = gqr.population(md("y ~ 1 | d", scaled), scaled, after={"d": 1}, statistics=["mean", "gini"])
    errors = effects.statistics.std_errors.iloc[:, 0]
    assert errors["mean"] > 0.01 > errors["gini"] > 0.001
    frame = gqr.table(effects, stars=None).to_frame()
    for name, decimals in [("Quantile 0.50", 3), ("Mean", 3), ("Gini coefficient", 4)]:
        assert {len(text.partition(".")[2]) for text in frame.loc[(name, "estimate")]} == {decimals}


def test_populations_stand_side_by_side_or_in_panels(population):
    shown = {"Men": {"A": population, "B": population}, "Women": {"B": population}}
    frame = gqr.table(shown, keep=["below", "quantile"], quantiles=0.5, show=None, statistics=[]).to_frame()
    assert frame.columns.tolist()[2:4] == ["A Effect", "B Before"]
    assert frame.index.unique("term").tolist() == ["Share under 5", "Quantile 0.50"]
    assert frame.loc["Panel B: Women", "A Effect"].tolist() == ["", ""]


def test_a_populations_table_refuses_what_it_has_no_room_for(population):
    for shown, options, message in [
        ([population, population.curve], {}, r"\.curve"),
        (population, {"tests": {}}, r"\.curve"),
        (population, {"layout": "models"}, "takes no layout"),
        (population, {"baseline": "d"}, "takes no layout"),
        (population, {"rows": {"A": {0.5: 1}}}, "by quantile"),
    ]:
        with pytest.raises(gqr.OptionError, match=message):
            gqr.table(shown, **options)


def test_a_weak_instruments_default_interval_is_the_fits_own(people):
    fit = gqr.md("y ~ 1 | c | d ~ z3", people, group="g", cluster="state", quantiles=0.5)
    assert fit.tidy().query("term == 'd'").conf_high.tolist() == [float("inf")]
    table = gqr.table(fit, keep="d", show="ci", tests={"Wild": fit.wild_bootstrap("d", draws=99)})
    assert "(-inf, inf)" in words(table)
    assert "impose the null" in words(table)


def test_a_regression_on_the_instruments_is_given_no_first_stage():
    data = gqr.simulate.clp_design(groups=60, size=15).data
    fit = gqr.md("y ~ 1 | x ~ w", data, group="group", quantiles=0.5)
    assert "First stage: bias-corrected. " in words(gqr.table({"A": fit.instrument_regression(), "B": fit}))


def test_the_stars_name_their_test(panel):
    fit = md("y ~ 1 | d", panel)
    table = gqr.table(fit, keep="d", tests={"Wild": fit.wild_bootstrap("d", draws=99)})
    assert words(table).endswith("p < 0.01, from the Wild p-values.")
