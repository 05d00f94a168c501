"""The size and power of the default errors on simulated data: python -m benchmarks.inference [draws] sizes [words]

Words choose the designs whose names hold them. Sizes are the worst over a design's patterns of shocks. Power is under
the first pattern, against 2.8 standard deviations of the estimate, where a test that knew the variance has 80%.

Where the regressors are fixed, one fit takes many draws as its quantiles. Designs that need refits take a
quarter of the draws. The trade study's real zones are read from GQR_TEST_DATA, and simulated without it.
"""

import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gqr
from gqr.formula.columns import Column
from gqr.inference import uniform, wald
from gqr.inference.estimates import Estimates
from gqr.inference.resampling.draws import Draws
from gqr.simulate import trade as trade_study
from gqr.stage2.cells import Cells

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
COLUMNS_AT_ONCE = 500
SHIFT = 2.8
HEADS = ("Design", "Draws", "df", "Size", "Over quantiles", "Wald", "Power", "Size, `True`", "Power, `True`")
# As sample quantiles are correlated, with a shock that they share.
_TAU = np.array(QUANTILES)
_BRIDGE = (np.minimum.outer(_TAU, _TAU) - np.outer(_TAU, _TAU)) / np.sqrt(np.outer(_TAU - _TAU**2, _TAU - _TAU**2))
ACROSS = np.linalg.cholesky(0.5 + 0.5 * _BRIDGE).T

Random = np.random.Generator
Fitter = Callable[..., gqr.Results]  # takes small_sample=


def only(fit: gqr.Results, term: str) -> Estimates:
    estimates = fit._estimates
    return estimates.linear_map(
        np.eye(len(estimates.terms))[[estimates.find_one(term)]], [Column.plain(term, "derived")]
    )


@dataclass(frozen=True)
class Fixed:
    """Regressors that stay the same. `fit` takes outcomes `(groups, columns)`, and small_sample=."""

    fit: Fitter
    patterns: list[Callable[[Random, int], np.ndarray]]  # each draws `(groups, so many)` shocks
    term: str = "x"
    share_of_draws: float = 1.0

    def fitters(self, pattern: Any, count: int, random: Random) -> Iterator[Fitter]:
        size = len(QUANTILES)
        for _ in range(-(-count * size // COLUMNS_AT_ONCE)):
            shocks = pattern(random, COLUMNS_AT_ONCE)
            yield partial(self.fit, (shocks.reshape(len(shocks), -1, size) @ ACROSS).reshape(shocks.shape))


@dataclass(frozen=True)
class Redrawn:
    """Each pattern draws new data, and returns a function of small_sample= that fits them."""

    patterns: list[Callable[[Random], Fitter]]
    term: str = "x"
    share_of_draws: float = 0.25

    def fitters(self, pattern: Any, count: int, random: Random) -> Iterator[Fitter]:
        return (pattern(random) for _ in range(count))


def clustered_shocks(cluster: np.ndarray, noisy: Any, weights: Any = 1.0, time: np.ndarray | None = None) -> list[Any]:
    """Even; falling with the weight; tripled where `noisy`; halved there; and lognormal by cluster."""

    def draw(deviations: Any, random: Random, count: int) -> np.ndarray:
        if time is None:
            shocks = random.normal(size=(cluster.max() + 1, count))[cluster] + random.normal(size=(len(cluster), count))
        else:
            lags = np.abs(np.arange(time.max() + 1)[:, None] - np.arange(time.max() + 1))
            paths = np.linalg.cholesky(0.6**lags) @ random.normal(size=(cluster.max() + 1, len(lags), count))
            shocks = paths[cluster, time]
        return shocks * np.reshape(deviations, (-1, 1))

    uneven = np.random.default_rng(1).lognormal(0, 0.5, cluster.max() + 1)[cluster]
    by_weight = [] if np.ndim(weights) == 0 else [np.sqrt(np.mean(weights) / weights)]
    return [partial(draw, own) for own in (1.0, *by_weight, 1 + 2 * noisy, 1 / (1 + noisy), uneven)]


def second_stage(formula: str, groups: pd.DataFrame, **options: Any) -> Fitter:
    def fit(outcomes: np.ndarray, small_sample: Any) -> gqr.Results:
        count = outcomes.shape[1]
        names = [f"q{quantile:.4f}" for quantile in (np.arange(count) + 0.5) / count]
        frame = pd.concat([groups, pd.DataFrame(outcomes, columns=names)], axis=1)
        return gqr.second_stage(formula, frame, small_sample=small_sample, **options)

    return fit


def state_years(treated: int, states: int = 50) -> pd.DataFrame:
    state, year = np.divmod(np.arange(states * 10), 10)
    return pd.DataFrame({"state": state, "year": year, "x": 1.0 * (state < treated) * (year >= 5), "w": 1.0})


def policy(treated: int, states: int = 50, first_weight: float = 1.0) -> Fixed:
    groups = state_years(treated, states)
    state, year = groups.state.to_numpy(), groups.year.to_numpy()
    groups.loc[state == 0, "w"] = first_weight
    fit = second_stage("~ x + fe(state, year)", groups, cluster="state", group_weights="w")
    return Fixed(
        fit, clustered_shocks(state, 1.0 * (state < treated), groups.w.to_numpy() if first_weight > 1 else 1, year)
    )


def regular(count: int) -> Fixed:
    x = np.random.default_rng(2).normal(size=count)
    return Fixed(second_stage("~ x", pd.DataFrame({"x": x})), clustered_shocks(np.arange(count), np.abs(x)))


def pairs(count: int) -> Fixed:
    pair, x = np.divmod(np.arange(2 * count), 2)
    fit = second_stage("~ x + fe(pair)", pd.DataFrame({"pair": pair, "x": x}))
    return Fixed(fit, clustered_shocks(np.arange(2 * count), x)[:2])


def two_way(effects: str) -> Fixed:
    groups, random = state_years(25), np.random.default_rng(3)
    state, year = groups.state.to_numpy(), groups.year.to_numpy()
    by_state, by_year = random.normal(size=50)[state], random.normal(size=10)[year]
    groups["x"] = by_state * by_year * bool(effects) + by_state + by_year + random.normal(size=500)
    persistent = clustered_shocks(state, 0.0, time=year)[0]

    def yearly(random: Random, count: int) -> np.ndarray:
        loadings = 1 + (state < 25)[:, None] + random.normal(size=(50, count // 5)).repeat(5, axis=1)[state]
        return random.normal(size=(10, count))[year] * loadings

    patterns = [
        lambda random, count: persistent(random, count) + 0.5 * yearly(random, count),
        lambda random, count: yearly(random, count) + random.normal(size=(500, count)),
        lambda random, count: random.normal(size=(500, count)),
    ]
    return Fixed(second_stage(f"~ x{effects}", groups, cluster=["state", "year"]), patterns)


def staggered(method: str, by: str = "overall", term: str = "ATT") -> Fixed:
    groups = state_years(0).assign(adopted=np.r_[2, 3, 5, 5, 6, 6, np.full(44, np.nan)].repeat(10))
    state = groups.state.to_numpy()

    def fit(outcomes: np.ndarray, small_sample: Any) -> gqr.Results:
        """Each group's rows rise in steps so wide that its k-th quantile is its k-th outcome, and a constant."""
        count = outcomes.shape[1]
        people = groups.loc[groups.index.repeat(count)].assign(y=(outcomes + 30 * np.arange(count)).ravel())
        options = {"method": method, "by": by, "quantiles": (np.arange(count) + 0.5) / count, "bias_correction": False}
        return gqr.did(
            "y ~ 1", people, unit="state", time="year", adopted="adopted", small_sample=small_sample, **options
        )

    return Fixed(
        fit, clustered_shocks(state, 1.0 * (state < 6), time=groups.year.to_numpy())[:2], term, share_of_draws=0.25
    )


def chen(grows: bool) -> Fixed:
    random = np.random.default_rng(4)
    x = random.lognormal(size=200) if grows else random.normal(size=200)
    fit = second_stage("~ x", pd.DataFrame({"x": x}), method="chen", group_quantiles=0.5)
    spread = (1 + x * grows)[:, None]
    return Fixed(fit, [lambda random, count: spread * random.normal(size=(200, count))], share_of_draws=0.25)


def uneven_states(**options: Any) -> Fixed:
    """With a strong instrument, for the estimators that are not linear."""
    z, own = np.random.default_rng(5).normal(size=(2, 300))
    state = np.floor(15 * (np.arange(300) / 300) ** 2).astype(int)
    groups = pd.DataFrame({"z": z + z[state], "x": z + z[state] + own, "state": state})
    fit = second_stage("~ 1 | x ~ z", groups, cluster="state", **options)
    return Fixed(fit, clustered_shocks(state, 0.0)[:1], share_of_draws=0.25)


def instrumented(
    strength: float, instruments: int = 1, clusters: int = 200, others: int = 0, **options: Any
) -> Redrawn:
    """200 groups, whose treatment is correlated at 0.9 with the shock that all quantiles share."""
    state = np.floor(clusters * (np.arange(200) / 200) ** 1.5).astype(int) if clusters < 200 else np.arange(200)
    names = [f"z{number}" for number in range(instruments)]
    formula = f"~ 1 | {' + '.join(['x', 'other'][: 1 + others])} ~ {' + '.join(names)}"

    def draw(random: Random) -> Fitter:
        def shocks(count: int) -> np.ndarray:
            return (random.normal(size=(clusters, count))[state] + random.normal(size=(200, count))) / np.sqrt(2)

        z, (shared, own, other) = shocks(instruments), shocks(3).T
        slope = np.sqrt((strength - 1) * instruments / 200)
        groups = pd.DataFrame(z, columns=names).assign(state=state)
        groups["x"] = slope * z[:, 0] + 0.9 * shared + np.sqrt(0.19) * own
        groups["other"] = slope * z[:, -1] + 0.5 * shared + 0.8 * other
        outcomes = shared[:, None] + 0.3 * shocks(len(QUANTILES)) @ ACROSS
        return partial(second_stage(formula, groups, cluster="state", **options), outcomes)

    return Redrawn([draw])


def trade(**options: Any) -> Fixed:
    path = Path(os.environ.get("GQR_TEST_DATA", "")) / "workfile_china.dta"
    zones = pd.read_stata(path) if path.exists() else gqr.simulate.trade_zones()
    columns = [*trade_study.CONTROLS, trade_study.INSTRUMENT, "timepwt48", "statefip"]
    groups = zones[columns].assign(x=zones[trade_study.TREATMENT])
    formula = f"~ {' + '.join(trade_study.CONTROLS)} | x ~ {trade_study.INSTRUMENT}"
    z, weights = zones[trade_study.INSTRUMENT].to_numpy(float), zones.timepwt48.to_numpy(float)
    patterns = clustered_shocks(pd.factorize(zones.statefip)[0], np.abs(z) / z.mean() / 2, weights)
    return Fixed(second_stage(formula, groups, cluster="statefip", group_weights="timepwt48", **options), patterns)


def people_in_states(random: Random, rows: int = 20) -> pd.DataFrame:
    """60 groups in 15 uneven states, four of them treated. The slope of x differs by state, and is zero on average."""
    group = np.arange(60).repeat(rows)
    state = np.floor(15 * (np.arange(60) / 60) ** 1.5).astype(int)[group]
    d = 1.0 * (state % 4 == 1)
    x = random.normal(size=len(group)) + d + 0.5 * random.normal(size=60)[group]
    levels, slopes = 0.3 * random.normal(size=(2, 15))[:, state]
    y = levels + 0.3 * random.normal(size=60)[group] + slopes * (x - d) + random.normal(size=len(group))
    return pd.DataFrame({"g": group, "state": state, "d": d, "x": x, "y": y})


def micro(function: Any, formula: str, term: str, rows: int = 20, **options: Any) -> Redrawn:
    def draw(random: Random) -> Fitter:
        people = people_in_states(random, rows)
        return partial(function, formula, people, group="g", cluster="state", quantiles=QUANTILES, threads=1, **options)

    return Redrawn([draw], term)


def population(formula: str, people: pd.DataFrame, **options: Any) -> gqr.Results:
    return gqr.population(gqr.md(formula, people, **options), people, before={"d": 0}, threads=1).curve


PLAIN = {"bias_correction": False}
DESIGNS: dict[str, Callable[[], Fixed | Redrawn]] = {
    **{f"{count} of 50 states treated": partial(policy, count) for count in (1, 3, 6, 25)},
    "One state has half the weight": partial(policy, 25, first_weight=49),
    "200 regular clusters": partial(regular, 200),
    "500 regular clusters": partial(regular, 500),
    "40 matched pairs": partial(pairs, 40),
    "The trade study": trade,
    **{f"One instrument, F = {strength}": partial(instrumented, strength) for strength in (2, 10, 100)},
    "Four instruments, F = 3": partial(instrumented, 3, 4),
    "Two endogenous terms, F = 20": partial(instrumented, 20, 2, others=1),
    "Two endogenous terms, F = 3": partial(instrumented, 3, 2, others=1),
    "GMM, 20 uneven clusters": partial(instrumented, 100, 4, 20, gmm=True),
    "Two-way clusters": partial(two_way, ""),
    "Two-way clusters and effects": partial(two_way, " + fe(state, year)"),
    "Imputation, 6 treated": partial(staggered, "imputation"),
    "Callaway-Sant'Anna, an event time of 4 states": partial(staggered, "not_yet", "event", "event::4"),
    "Chen, regular": partial(chen, False),
    "Chen, growing spread": partial(chen, True),
    "Chen, instrumented, 15 states": partial(uneven_states, method="chen", group_quantiles=0.5),
    "Random coefficients, 15 states": partial(uneven_states, random_coefficients=True),
    "QQ, 15 states": partial(micro, gqr.qq, "y ~ 1 | d", "d", 10, group_quantiles=0.5, draws=99, **PLAIN),
    "MD pooled, micro slope": partial(micro, gqr.md, "y ~ x | d", "x", **PLAIN),
    "MD within, treatment": partial(micro, gqr.md, "y ~ x | d", "d", model="within", **PLAIN),
    "MD random, micro slope": partial(micro, gqr.md, "y ~ x | d", "x", model="random", **PLAIN),
    "Common slopes, treatment": partial(micro, gqr.md, "y ~ x | d", "d", slopes="common", **PLAIN),
    "Common slopes, the slope": partial(micro, gqr.md, "y ~ x | d", "x", slopes="common", **PLAIN),
    "Corrected own slopes, treatment": partial(micro, gqr.md, "y ~ x | d", "d", bias_correction=True),
    "Population quantiles": partial(micro, population, "y ~ 1 | d", "Effect", 50, **PLAIN),
}


WALD_DESIGNS = ("6 of 50 states treated", "200 regular clusters", "One instrument, F = 2", "GMM, 20 uneven clusters")


def by_draw(fits: list[Estimates]) -> Iterator[Estimates]:
    cells = Cells.of(QUANTILES)
    for fit in fits:
        for first in range(0, len(fit.cells), len(cells)):
            yield fit.at_positions(list(range(first, first + len(cells))), cells)


def size(fits: list[Estimates]) -> float:
    return float(np.mean([fit.p_values < 0.05 for fit in fits]))


def size_over_quantiles(fits: list[Estimates]) -> float:
    """No p-value over all quantiles is below the least of theirs, so most draws need no test."""
    least = np.ravel([fit.p_values.reshape(-1, len(QUANTILES)).min(axis=1) for fit in fits])
    tested = (draw for draw, p_value in zip(by_draw(fits), least, strict=True) if p_value < 0.05)
    return sum(uniform.uniform_test(draw, [0], "zero", None, Draws(999, 0)).p_value < 0.05 for draw in tested) / len(
        least
    )


def wald_size(fits: list[Estimates]) -> float:
    """Of equal effects at three quantiles."""
    first, *others = ((fits[0].names[0], quantile) for quantile in QUANTILES[::2])
    contrasts = [{first: -1, other: 1} for other in others]
    return float(np.mean([wald.wald(draw, contrasts, 0).p_value < 0.05 for draw in by_draw(fits)]))


def power(fits: list[Estimates]) -> float:
    """The interquartile range stands in for a standard deviation, which an instrumented estimate may not have."""
    low, high = np.quantile(np.reshape([fit.values for fit in fits], (-1, len(QUANTILES))), [0.25, 0.75], axis=0)
    shifts = np.resize(SHIFT * (high - low) / 1.349, fits[0].values.shape)
    return float(np.mean([fit.p_values_at(shifts * (-1) ** place) < 0.05 for place, fit in enumerate(fits)]))


def row(name: str, draws: int) -> list[str]:
    design = DESIGNS[name]()
    count = round(draws * design.share_of_draws)

    def fits(pattern: int, small_sample: Any) -> list[Estimates]:
        fitters = design.fitters(design.patterns[pattern], count, np.random.default_rng([2026, pattern]))
        return [only(fit(small_sample=small_sample), design.term) for fit in fitters]

    by_pattern = [fits(pattern, "auto") for pattern in range(len(design.patterns))]
    first = by_pattern[0]
    sizes = [max(map(size, by_pattern)), max(map(size_over_quantiles, by_pattern))]
    entries = [
        name,
        f"{count:,}",
        f"{np.median([fit.df for fit in first]):.0f}",
        *(f"{100 * own:.1f}" for own in sizes),
    ]
    entries += [f"{100 * wald_size(first):.1f}" if name in WALD_DESIGNS else "", f"{100 * power(first):.0f}"]
    if isinstance(design, Redrawn):
        return [*entries, "", ""]
    usual = fits(0, True)
    return [*entries, f"{100 * size(usual):.1f}", f"{100 * power(usual):.0f}"]


def print_sizes(draws: int, words: list[str]) -> None:
    """As a Markdown table, a row at a time."""
    warnings.simplefilter("ignore", gqr.GqrWarning)
    print(f"| {' | '.join(HEADS)} |\n{'|---' * len(HEADS)}|")
    for name in DESIGNS:
        if not words or any(word in name for word in words):
            print(f"| {' | '.join(row(name, draws))} |", flush=True)
