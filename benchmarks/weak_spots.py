"""How often 5% tests reject where instruments are weak or groups few: python -m benchmarks.weak_spots [draws] [words]

All outcomes are simulated, and options are the defaults unless a design names them. Words choose the designs whose
names hold them. A size is the worst over the design's cells. A draw that is refused or untested rejects nothing.
"""

import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy.special import ndtri

import gqr
from benchmarks import sizes
from gqr.inference.adjusted import twin

Random = np.random.Generator
# From a generator to the errors of some estimates, and the p-values of their true values.
Design = Callable[[Random], tuple[np.ndarray, np.ndarray]]

CHEN = {"method": "chen", "group_quantiles": (0.25, 0.5)}
RANDOM = {"random_coefficients": True, "draws": 99}


def outcome(fit: gqr.Results, truth: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
    estimates = fit._estimates
    term, true_values = estimates.find_one("x"), np.broadcast_to(truth, estimates.values.shape)
    return (estimates.values - true_values)[term], estimates.p_values_at(true_values)[term]


def instrumented(random: Random, f: float, count: int = 1, terms: int = 1, groups: int = 200, **options: Any) -> Any:
    """The treatment's shock is correlated at 0.9 with the outcome. `f` is about the mean F of `count` instruments."""
    z, (shock, own, other) = random.normal(size=(groups, count)), random.normal(size=(3, groups))
    slope = np.sqrt((f - 1) * (count - terms + 1) / groups)
    frame = pd.DataFrame(z).add_prefix("z")
    formula = f"~ 1 | {' + '.join(['x', 'other'][:terms])} ~ {' + '.join(frame)}"
    frame["x"] = slope * z[:, 0] + 0.9 * shock + np.sqrt(0.19) * own
    frame["other"] = options.pop("other_slope", slope) * z[:, -1] + 0.3 * shock + 0.95 * other
    return outcome(gqr.second_stage(formula, frame.assign(**{"q0.5": shock}), **options))


def compliers(random: Random, push: float, count: int = 1) -> Any:
    """100 groups of 20. Where outcomes are high more people take part, which does nothing for them."""
    group = np.arange(100).repeat(20)
    arm, shock = group % (count + 1), random.normal(size=100)[group]
    takes = push * (arm > 0) + shock + 0.5 * random.normal(size=len(group)) > push / 2
    rows = pd.DataFrame({"g": group, "arm": arm, "x": 1 * takes, "y": shock + 0.5 * random.normal(size=len(group))})
    return outcome(gqr.compliers("y ~ 1 | 1 | x ~ C(arm)", rows, group="g", quantiles=(0.25, 0.5), threads=1))


def random_coefficients(random: Random, controls: int = 0, floor: float = 0.0, dummy: float = 0.0, **more: Any) -> Any:
    """200 groups and a strong instrument. A share `floor` of the treatments tie at the lowest value."""
    z, shock, own = random.normal(size=(3, 200))
    x = z + 0.9 * shock + np.sqrt(0.19) * own
    frame = pd.DataFrame(random.normal(size=(200, controls))).add_prefix("c")
    if dummy:
        frame["rare"] = 1 * (random.random(200) < dummy)
    formula = f"~ {' + '.join(['1', *frame])} | x ~ z"
    frame = frame.assign(z=z, x=np.maximum(x, np.quantile(x, floor)), **{"q0.5": shock})
    return outcome(gqr.second_stage(formula, frame, **RANDOM, **more))


def own_effects(random: Random, groups: int) -> Any:
    """The groups that gain most respond most to the instrument. The average effect is one, and 2SLS gives 1.3."""
    z, v = random.uniform(size=(2, groups))
    x = 2 * z * (0.2 + 2 * v) + v
    frame = pd.DataFrame({"z": z, "x": x, "q0.5": 2 * v * x + 0.3 * random.normal(size=groups)})
    return outcome(gqr.second_stage("~ 1 | x ~ z", frame, **RANDOM), 1.0)


def lognormal(random: Random, groups: int, growth: float) -> Any:
    """The regressor's log has a standard deviation of one, and the spread across groups may grow with it."""
    x = random.lognormal(size=groups)
    frame = pd.DataFrame({"x": x, "q0.5": (1 + growth * x) * random.normal(size=groups)})
    return outcome(gqr.second_stage("~ x", frame, **CHEN), growth * ndtri(CHEN["group_quantiles"]))


def few_treated(random: Random, groups: int, treated: int) -> Any:
    """They are twice as spread as the others."""
    x = 1 * (np.arange(groups) < treated)
    frame = pd.DataFrame({"x": x, "q0.5": (1 + x) * random.normal(size=groups)})
    return outcome(gqr.second_stage("~ x", frame, **CHEN), ndtri(CHEN["group_quantiles"]))


def state_policy(random: Random, treated: int, per_cell: int, effects: str = "state, year") -> Any:
    """30 states in 10 years, with persistent shocks, and some groups in each state and year."""
    cell, place = np.divmod(np.arange(300 * per_cell), per_cell)
    state, year = np.divmod(cell, 10)
    shocks = 0.3 * random.normal(size=(30, 10)).cumsum(axis=1).ravel()[cell] + random.normal(size=len(cell))
    frame = pd.DataFrame({"state": state, "year": year, "county": state * per_cell + place, "q0.5": shocks})
    frame["x"] = 1 * ((state < treated) & (year >= 5))
    options = CHEN | {"group_quantiles": 0.5, "cluster": "state"}
    return outcome(gqr.second_stage(f"~ x + fe({effects})", frame, **options))


@cache
def _trade_design() -> sizes.Fixed:
    return sizes.trade(method="chen", group_quantiles=0.5)


def trade(random: Random) -> Any:
    """The trade study's regressors and weights, with shocks whose spread grows with its skewed instrument."""
    design = _trade_design()
    return outcome(design.fit(design.patterns[2](random, 1), "auto"))


def as_if_large(design: Design, random: Random) -> Any:
    """With the errors of a fit that is too large for all the refits."""
    with mock.patch.object(twin, "MOST_REFITTED", 0):
        return design(random)


def levels(random: Random, groups: int, per_level: int, method: str = "chen") -> Any:
    """The treatment doubles the spread across groups, at the quartiles of which it is estimated."""
    level, x = np.arange(groups) // per_level, random.integers(0, 2, groups)
    effects = random.normal(size=groups)[level] + (1 + x) * random.normal(size=groups)
    frame, quartiles = pd.DataFrame({"level": level, "x": x, "q0.5": effects}), (0.25, 0.75)
    if method == "chen":
        fit = gqr.second_stage("~ x + fe(level)", frame, **CHEN | {"group_quantiles": quartiles})
    else:  # Three rows a group, whose median is the group's effect.
        rows = frame.loc[frame.index.repeat(3)].reset_index(names="g")
        rows["y"] = rows["q0.5"] + np.resize([-1, 0, 1], len(rows))
        options = {"quantiles": 0.5, "group_quantiles": quartiles, "bias_correction": False, "draws": 99}
        fit = gqr.qq("y ~ 1 | x + fe(level)", rows, group="g", **options)
    return outcome(fit, ndtri(quartiles))


def wild(random: Random, gap: float) -> Any:
    """The treated groups' micro term is higher by `gap`, so the common slope's error is much of the treatment's."""
    group = np.arange(30).repeat(20)
    x = group % 2
    rows = pd.DataFrame({"g": group, "x": x, "m": gap * x + random.normal(size=600)})
    rows["y"] = rows.m + 0.1 * random.normal(size=30)[group] + random.normal(size=600)
    fit = gqr.md("y ~ m | x", rows, group="g", quantiles=0.5, slopes="common", threads=1)
    test = fit.wild_bootstrap("x", draws=199)
    return test.estimate.to_numpy(), test.p_value.to_numpy()


def weighted_by_variances(random: Random, model: str, size: int) -> Any:
    """200 groups, in which the micro term widens the outcome."""
    group = np.arange(200).repeat(size)
    x = random.uniform(0, 2, len(group))
    y = 0.5 * random.normal(size=200)[group] + (1 + x) * random.normal(size=len(group))
    rows = pd.DataFrame({"g": group, "x": x, "y": y})
    fit = gqr.md("y ~ x", rows, group="g", quantiles=(0.1, 0.5), model=model, threads=1)
    return outcome(fit, ndtri([0.1, 0.5]))


def within_groups(random: Random, f: float, groups: int = 30) -> Any:
    """Groups of 200, each with one instrument of about that F. The choice is correlated at 0.5 with the outcome."""
    z, shock, own = random.normal(size=(3, groups * 200))
    x = np.sqrt((f - 1) / 200) * z + 0.5 * shock + np.sqrt(0.75) * own
    rows = pd.DataFrame({"g": np.arange(groups).repeat(200), "z": z, "x": x, "y": shock})
    return outcome(gqr.md("y ~ 1 | 1 | x ~ z", rows, group="g", quantiles=0.5, slopes="instrumented", threads=1))


DESIGNS: dict[str, Design] = {
    **{f"Chen, one instrument, F = {f}": partial(instrumented, f=f, groups=400, **CHEN) for f in (2, 5, 10, 100)},
    "Chen, one instrument, F = 5, 100 groups": partial(instrumented, f=5, groups=100, **CHEN),
    **{f"Chen, four instruments, F = {f}": partial(instrumented, f=f, count=4, groups=400, **CHEN) for f in (3, 25)},
    **{f"Compliers, one instrument, push {push}": partial(compliers, push=push) for push in (0.2, 0.5, 1.5)},
    "Compliers, four instruments, push 0.5": partial(compliers, push=0.5, count=4),
    **{f"Two terms, two instruments, F = {f}": partial(instrumented, f=f, count=2, terms=2) for f in (1.5, 5)},
    **{f"Two terms, six instruments, F = {f}": partial(instrumented, f=f, count=6, terms=2) for f in (3, 30)},
    "Two terms, six instruments, F = 3 for one": partial(instrumented, f=3, count=6, terms=2, other_slope=2.0),
    **{f"Random coefficients, F = {f}": partial(instrumented, f=f, **RANDOM) for f in (3, 15)},
    **{f"Random coefficients, {n} controls": partial(random_coefficients, controls=n) for n in (7, 12)},
    **{f"Random coefficients, {s:.0%} tie": partial(random_coefficients, floor=s) for s in (0.09, 0.3)},
    "Random coefficients, effects that differ": partial(own_effects, groups=400),
    "Random coefficients, a dummy": partial(random_coefficients, dummy=0.3),
    **{
        f"Chen, lognormal, {groups:,} groups, growth {growth}": partial(lognormal, groups=groups, growth=growth)
        for groups, growth in ((200, 0), (200, 1), (10_000, 1))
    },
    **{f"Chen, {n} groups": partial(few_treated, groups=n, treated=n // 2) for n in (8, 20)},
    "Chen, the trade study": trade,
    "Large Chen, 20 of 2,000 groups treated": partial(as_if_large, partial(few_treated, groups=2000, treated=20)),
    "Large Chen, 100 of 2,000 groups treated": partial(as_if_large, partial(few_treated, groups=2000, treated=100)),
    "Large Chen, 250 of 2,000 groups treated": partial(as_if_large, partial(few_treated, groups=2000, treated=250)),
    "Large Chen, lognormal": partial(as_if_large, partial(lognormal, groups=2000, growth=1)),
    "Large Chen, 15 of 30 states": partial(as_if_large, partial(state_policy, treated=15, per_cell=4)),
    "Large Chen, 6 of 30 states, county effects": partial(
        as_if_large, partial(state_policy, treated=6, per_cell=8, effects="county, year")
    ),
    **{
        f"Levels, {method}, {groups:,} groups, {n} a level": partial(levels, groups=groups, per_level=n, method=method)
        for method, groups, n in (("chen", 1600, 20), ("chen", 10_000, 50), ("qq", 400, 20))
    },
    **{f"Wild bootstrap, common slopes, gap {gap}": partial(wild, gap=gap) for gap in (1, 4)},
    **{
        f"Variances, {model}, {size} rows": partial(weighted_by_variances, model=model, size=size)
        for model in ("random_oi", "within_efficient")
        for size in (15, 100)
    },
    **{f"Within groups, F = {f}": partial(within_groups, f=f) for f in (13, 40)},
}


def row(name: str, draws: int) -> str:
    random, found = np.random.default_rng(2026), []
    for _ in range(draws):
        try:
            found.append(DESIGNS[name](random))
        except gqr.IdentificationError:
            continue
    if not found:
        return f"| {name} | {draws:,} | 0 | | | |"
    errors, p_values = np.swapaxes(found, 0, 1)
    tested, size = np.isfinite(p_values).sum(axis=0).min() / draws, (p_values < 0.05).sum(axis=0).max() / draws
    low, median, high = np.nanquantile(errors, [0.25, 0.5, 0.75], axis=0)
    worst = np.abs(median).argmax()
    spread = (high - low)[worst] / 1.349
    return f"| {name} | {draws:,} | {100 * tested:.0f} | {100 * size:.1f} | {median[worst]:.3f} | {spread:.3f} |"


def main(draws: str = "400", *words: str) -> None:
    warnings.simplefilter("ignore", gqr.GqrWarning)
    print(f"| Design | Draws | Tested | Size | Median bias | Spread |\n{'|---' * 6}|")
    for name in DESIGNS:
        if not words or any(word in name for word in words):
            print(row(name, int(draws)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
