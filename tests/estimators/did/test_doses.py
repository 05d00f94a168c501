"""gqr.did(dose=), beside its authors' package and a calculation unit by unit. All data are simulated."""

import json
import pickle
from itertools import permutations
from pathlib import Path

import dask.dataframe as dd
import did_oracles as oracle
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import assert_same_fit

import gqr
from gqr.cli import main

DATA = Path(__file__).parents[2] / "data"
CROSSING, LATE, UNDATED = 1, 2, 4

pytestmark = [
    pytest.mark.filterwarnings("ignore::gqr.InferenceWarning"),
    pytest.mark.filterwarnings("ignore:Dropped:gqr.SampleWarning"),
]


def people(paths, seed=0):
    """`paths` is `(units, years)`, with NaN where a unit is not seen."""
    random = np.random.default_rng(seed)
    paths = np.array(paths, float)
    unit, period = np.nonzero(np.isfinite(paths))
    groups = pd.DataFrame({"unit": unit, "year": 2000 + period, "state": unit // 2, "dose": paths[unit, period]})
    groups["shock"] = random.normal(size=len(groups))
    data = groups.loc[groups.index.repeat(random.integers(15, 25, len(groups)))].reset_index(drop=True)
    data["x"], data["w"] = random.normal(size=len(data)), random.uniform(0.5, 2, len(data))
    return data.assign(
        y=np.sin(data.unit) + 0.3 * data.shock + 0.5 * data.dose + data.x + random.normal(size=len(data))
    )


def awkward_paths():
    random = np.random.default_rng(1)
    paths = np.repeat(np.arange(24)[:, None] % 2 + 1.0, 7, axis=1)
    for unit in range(5, 18):
        start = random.integers(2, 6)
        paths[unit, start:] += random.choice([-1, 1]) * np.append(1, random.integers(0, 3, 6 - start))
    paths[CROSSING] = [2, 2, 3, 2, 1, 3, 3]
    paths[LATE] = [np.nan, np.nan, 1, 1, 2, 4, 4]
    paths[UNDATED] = [1, 1, 1, np.nan, 2, 2, 2]
    paths[[6, 7, 20, 21], [0, 6, 1, 5]] = np.nan
    return paths


PEOPLE = people(awkward_paths())


def did(formula="y ~ 1", data=PEOPLE, **options):
    plain = {"unit": "unit", "time": "year", "dose": "dose", "quantiles": 0.3, "bias_correction": False, "threads": 1}
    return gqr.did(formula, data, **plain | options)


def by_hand(groups, by="overall", method="not_yet"):
    """From the groups' weights to the estimates."""
    row = {key: place for place, key in enumerate(zip(groups.unit, groups.year, strict=True))}
    paths = {unit: own.set_index("year").dose for unit, own in groups.groupby("unit")}
    first = {unit: path.iloc[0] for unit, path in paths.items()}
    start = {unit: min(path.index[path != first[unit]], default=np.inf) for unit, path in paths.items()}
    gaps = []
    for unit in (unit for unit in paths if start[unit] < np.inf):
        moves, base = paths[unit] - first[unit], start[unit] - 1
        for year in moves.index[moves.index > base]:
            if moves.loc[:year].min() < 0 < moves.loc[:year].max():
                break
            latest = year if method == "not_yet" else groups.year.max()
            like = [other for other in paths if first[other] == first[unit] and start[other] > latest]
            for end in [year, 2 * base - year] if by in ("event", "cell") else [year]:
                seen = [one for one in (unit, *like) if all((one, date) in row for date in (base, year, end))]
                if len(seen) > 1 and seen[0] == unit:
                    size = abs(moves[year]) if by in ("overall", "cohort") else 1
                    rows = np.array([[row[one, end], row[one, base]] for one in seen]).T
                    gaps.append((oracle._term(by, start[unit], end), np.sign(moves[start[unit]]), size, *rows))
    q = groups.q.to_numpy()

    def estimates(weights):
        sums = {}
        for term, sign, size, now, base in gaps:
            change, w = q[now] - q[base], weights[base]
            if w[1:].any():
                gap = sign * (change[0] - w[1:] @ change[1:] / w[1:].sum())
                sums[term] = sums.get(term, 0) + w[0] * np.array([gap, size])
        return pd.Series({term: gap / size for term, (gap, size) in sums.items()})

    return estimates


def test_the_estimates_of_the_authors_package():
    expected = pd.DataFrame(json.loads((DATA / "doses.json").read_text())["expected"])
    fit = did(data=DATA / "doses.csv.xz", unit="state", quantiles=sorted(set(expected["quantile"])))
    found = pd.concat([fit.tidy(), fit.aggregate("event").tidy()]).merge(expected, "outer", ["term", "quantile"])
    assert_allclose(found.estimate_x, found.estimate_y, rtol=1e-9, equal_nan=False)


@pytest.mark.parametrize(
    ("method", "by"), [("never", "event"), *(("not_yet", by) for by in ("overall", "event", "cohort", "cell"))]
)
def test_gaps_late_entry_falls_and_returns_with_clusters_above_the_units(method, by):
    groups = oracle.groups_of(PEOPLE)
    estimates, weights = by_hand(groups, by, method), groups.n.to_numpy(float)
    fit = did(method=method, by=by, cluster="state", small_sample=False)
    expected = estimates(weights)
    assert set(fit.params.index) == set(expected.index)
    assert_allclose(fit.params.iloc[:, 0][expected.index], expected, rtol=1e-8)
    if by != "cell":  # A cell of one unit has no error.
        influences = oracle.influences(estimates, weights, groups.state)[fit.params.index]
        assert_allclose(fit.vcov(), influences.T @ influences, rtol=1e-5, atol=1e-9)


def test_the_units_that_lose_groups_are_named():
    with pytest.warns(gqr.SampleWarning) as warned:
        fit = did()
    text = " ".join(str(warning.message) for warning in warned)
    assert f"both above and below its first dose (unit = {CROSSING})" in text
    assert f"has no date (unit = {UNDATED})" in text
    assert fit.n_groups == len(oracle.groups_of(PEOPLE)) - 6
    legend = [entry.get_text() for entry in fit.plot_rollout().figure.legends[0].get_texts()]
    assert legend[:3] == ["First change", "At its first dose", "From its first change"]


def test_a_dose_is_read_in_groups_too_small_to_use():
    data = people([[0, 0, 1, 0, 0], *[[0, 0, 0, 1, 1]] * 2, *[[0] * 5] * 3])
    small = data[~(data.duplicated(["unit", "year"]) & (data.unit == 0) & (data.year == 2002))]
    assert "cohort::2002" not in did(data=small, by="cohort", min_df=5).params.index
    assert "cell::2002,2003" in did(data=small, by="cell", min_df=5).params.index


def test_a_dose_that_switches_on_once_is_an_adoption():
    data = oracle.roll_out(units=24, seen=1)
    dated = did(data=data, dose=None, adopted="adopted", method="not_yet")
    assert_same_fit(did(data=data.assign(dose=data.d == 1)), dated)
    assert_allclose(did(data=data.assign(dose=7 - 2 * data.d)).params, dated.params / -2)


def test_rounding_is_no_change_and_periods_may_be_dates():
    expected = did(data=PEOPLE.assign(dose=PEOPLE.dose / 10), by="event")
    dose = np.where(PEOPLE.year % 2, (PEOPLE.dose / 10).astype("float32"), PEOPLE.dose / 10)
    for year in (
        pd.to_datetime(PEOPLE.year, format="%Y"),
        PEOPLE.year + 199_001 - 2000,
        PEOPLE.year.map("{}-07-01".format),
    ):
        assert_same_fit(did(data=PEOPLE.assign(dose=dose, year=year), by="event"), expected)


def test_micro_terms_weights_and_thresholds():
    groups = oracle.groups_of(PEOPLE)
    by_group = [own for _, own in PEOPLE.groupby(["unit", "year"])]
    groups["q"] = [np.polyval(np.polyfit(own.x, own.y < 0.5, 1, w=own.w**0.5), 1) for own in by_group]
    fit = did("y ~ x", weights="w", below=0.5, quantiles=None, at={"x": 1}, group_weights="equal")
    assert_allclose(fit.params.iloc[0], by_hand(groups)(np.ones(len(groups))))
    assert "on the shares below thresholds, of one unit of dose" in " ".join(str(gqr.table(fit)).split())


def test_dask_saved_stages_and_pickles_give_the_same():
    expected = did("y ~ x")
    stage = gqr.first_stage("y ~ x", PEOPLE, group=["unit", "year"], quantiles=0.3, bias_correction=False)
    assert_same_fit(did("y ~ x", dd.from_pandas(PEOPLE, npartitions=2)), expected)
    assert_same_fit(did("y ~ x", first_stage=stage), expected)
    assert_same_fit(pickle.loads(pickle.dumps(expected)).aggregate("overall"), expected)


def test_the_pre_trend_test_and_the_bootstrap():
    fit = did()
    assert_allclose(fit.pretrend_test().statistic, fit.aggregate("event").test("event::-*").statistic)
    assert_allclose(fit.bootstrap(draws=99).std_errors, fit.std_errors, rtol=0.3)


def test_units_trade_whole_paths_with_those_that_share_their_first_dose():
    paths = np.array([[0, 0, 1, 2], [0, 0, 0, 0], [0, 0, 0, 0], [3, 2, 2, 3], [3, 3, 3, 3], [3, 3, 3, 3]], float)
    data = people(paths)
    orders = {tuple(map(tuple, paths[[*a, *b]])) for a in permutations(range(3)) for b in permutations(range(3, 6))}
    groups = oracle.groups_of(data)

    def t_value(order):
        estimates = by_hand(groups.assign(dose=np.ravel(order)))
        weights = groups.n.to_numpy(float)
        return abs(estimates(weights).ATT) / np.linalg.norm(oracle.influences(estimates, weights, groups.unit))

    test = did(data=data).permutation_test("ATT")
    assert test.attrs["assignments"] == len(orders) == 9
    assert_allclose(test.p_value, np.mean([t_value(order) >= t_value(paths) * (1 - 1e-6) for order in orders]))


def test_a_first_dose_that_no_other_unit_has():
    data = PEOPLE.assign(dose=PEOPLE.dose + 0.1 * (PEOPLE.unit == 8) + 0.2 * (PEOPLE.unit == 22))
    with pytest.raises(gqr.IdentificationError, match=r"1 unit: unit = 8 \(1.1\). Leave those units out, or round"):
        did(data=data)
    assert_same_fit(did(data=data.assign(dose=data.dose.round())), did())
    assert_same_fit(did(data=data[data.unit != 8]), did(data=data[~data.unit.isin([8, 22])]))
    too_small = data[(data.unit != 8) | ~data.duplicated(["unit", "year"])]
    assert_same_fit(did(data=too_small, min_df=5), did(data=data[data.unit != 8]))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ 1", {"dose": "x"}, "'x' varies within the group unit=0, year=2000"),
        ("y ~ 1", {"dose": "state"}, "never changes within a unit"),
        ("y ~ 1", {"dose": "nothing"}, "dose="),
        ("y ~ 1", {"dose": None}, "Give one of adopted="),
        ("y ~ 1", {"adopted": "state"}, "Give one of adopted="),
        ("y ~ 1", {"data": PEOPLE.assign(start=PEOPLE.year), "dose": None, "adopted": "start"}, "pass it as dose="),
        ("y ~ 1", {"method": "synthetic"}, "starts once"),
        ("y ~ 1", {"leads": 2}, "takes no leads"),
        ("y ~ 1", {"cluster": "year"}, "must hold whole units"),
        ("y ~ 1", {"data": people([[1, 2, 3]] * 2 + [[2, 3, 4]] * 2)}, "at the same date as all others"),
        ("y ~ 1", {"data": PEOPLE.assign(dose="high")}, "dose"),
        ("y ~ 1 | shock", {}, "cannot control for group-level terms"),
        ("y ~ shock", {}, "cannot control for shock"),
        ("y ~ 1 | fe(state:year)", {}, "cannot control for fe"),
        ("y ~ x * dose", {}, "supplies the treatment itself"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(gqr.GqrError, match=words):
        did(formula, **options)


def test_population_is_refused():
    with pytest.raises(gqr.NotApplicableError, match="different paths of doses"):
        gqr.population(did(), PEOPLE)


def test_the_command_line(capsys):
    flags = ["--unit", "state", "--time", "year", "--dose", "dose", "--quantiles", "0.25", "--no-bias-correction"]
    assert main(["did", "y ~ 1", str(DATA / "doses.csv.xz"), *flags]) == 0
    assert "0.431***" in capsys.readouterr().out
