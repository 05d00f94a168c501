"""Coverage, size and power on simulated data, as a Markdown table: python -m benchmarks.inference [draws] [names]

Name experiments to run only those. The bootstrap takes a quarter of the draws. These are the papers' designs, with
plain quantiles and small_sample=True. The name `sizes` runs those of sizes.py in their place, with the default errors.
"""

import os
import sys
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from tabulate import tabulate

import gqr
from benchmarks.randomisation import few_treated, trial
from benchmarks.sizes import print_sizes

# By name, what one draw showed: true or false, at each quantile or once.
Outcomes = dict[str, object]
OPTIONS = {"group": "group", "threads": 1, "small_sample": True, "bias_correction": False}
LINEAR = ("clp", "md")
CHEN_TESTS = {
    "zero": ("zero", None),
    "nonnegative": ("nonnegative", None),
    "nonpositive": ("nonpositive", None),
    "constant": ("constant", None),
    "constant along quantile": ("constant", "quantile"),
    "constant along group_quantile": ("constant", "group_quantile"),
}
BOOTSTRAP_DRAWS = 99


def covers(rows: pd.DataFrame, truth: object) -> np.ndarray:
    return ((rows.conf_low <= truth) & (truth <= rows.conf_high)).to_numpy()


def distrusts(fit: gqr.Results) -> bool:
    """Whether it warned of missing errors, a mass point or few effective clusters."""
    summary = " ".join(fit.summary().split())
    return any(words in summary for words in ("no standard error", "a top code", "Few effective clusters"))


def coverage(name: str, fit: gqr.Results, term: str, truth: Callable[..., object], seed: int) -> Outcomes:
    rows, band = fit.tidy().set_index("term").loc[term], fit.uniform_band(term, draws=2000, seed=seed)
    true = truth(term, *rows.filter(like="quantile").to_numpy().T)
    return {
        f"Covers: {name}": covers(rows, true),
        f"Band covers: {name}": covers(band, true).all(),
        f"Warns: of any doubt, {name}": distrusts(fit),
    }


def treatment(seed: int, groups: int, size: int) -> Outcomes:
    design = gqr.simulate.clp_design(groups, size, seed=[1, seed])
    fits = gqr.compare(design.formula, design.data, methods=LINEAR, **OPTIONS)
    within = gqr.md(design.formula, design.data, model="within", **OPTIONS)
    return (
        coverage("CLP, treatment in CLP's design", fits["clp"], "x", design.truth, seed)
        | coverage("MD, treatment in CLP's design", fits["md"], "x", design.truth, seed)
        | coverage("MD pooled, micro slope in CLP's design", fits["md"], "z", design.truth, seed)
        | coverage("MD within, micro slope in CLP's design", within, "z", design.truth, seed)
    )


def panel(seed: int, groups: int, size: int) -> Outcomes:
    design, found = gqr.simulate.panel_design(groups, size, seed=[2, seed]), {}
    for model in ("pooled", "within", "random"):
        fit = gqr.md(design.formula, design.data, model=model, **OPTIONS)
        found |= coverage(f"MD {model}, micro slope in design (35)", fit, "x", design.truth, seed)
    design = gqr.simulate.panel_design(groups, size, correlation=0.3, seed=[2, seed])
    wrong = gqr.md(design.formula, design.data, model="random", **OPTIONS)
    return found | {
        "Size: Hausman test": fit.j_test().p_value < 0.05,
        "Power: Hausman test": wrong.j_test().p_value < 0.05,
    }


def chen(seed: int, groups: int, size: int) -> Outcomes:
    found: Outcomes = {}
    for case, endogenous in (("no instrument", False), ("IV", True)):
        design = gqr.simulate.chen_design(groups, size, endogenous=endogenous, seed=[3, seed])
        fit = gqr.chen(design.formula, design.data, **OPTIONS)
        found |= coverage(f"Chen, {case}", fit, "x", design.truth, seed)
        # The same regressors with an effect of zero at every quantile and group quantile.
        random, data = np.random.default_rng([4, seed]), design.data
        data["y"] = (0.5 + data.z1 + data.z2) * random.normal(size=len(data)) + 2 * random.normal(size=groups)[
            data.group
        ]
        found |= chen_tests(f"Size: Chen, {case}", gqr.chen(design.formula, data, **OPTIONS), seed)
        found |= chen_tests(f"Power: Chen, {case}", fit, seed)
    return found


def chen_tests(name: str, fit: gqr.Results, seed: int) -> Outcomes:
    found: Outcomes = {
        f"{name}, {test}": fit.test("x", hypothesis, along=along, draws=2000, seed=seed).p_value < 0.05
        for test, (hypothesis, along) in CHEN_TESTS.items()
    }
    gap = fit.contrast({("x", 0.9, 0.5): 1, ("x", 0.1, 0.5): -1})
    return found | {f"{name}, contrast of two quantiles": gap.p_value < 0.05}


def chen_lognormal(seed: int, groups: int, size: int) -> Outcomes:
    """A standard lognormal regressor or instrument, whose few large values carry the estimate, and no effect."""
    random, found = np.random.default_rng([11, seed]), {}
    group = np.repeat(np.arange(groups), size)
    log_w, effect, noise = random.normal(size=(3, groups))
    y = effect[group] + random.normal(size=len(group))
    w = np.exp(log_w)
    for case, formula, x in (
        ("lognormal", "y ~ 1 | x", w),
        ("lognormal IV", "y ~ 1 | x ~ w", w + (effect + noise) / 2),
    ):
        fit = gqr.chen(formula, pd.DataFrame({"group": group, "y": y, "x": x[group], "w": w[group]}), **OPTIONS)
        found |= coverage(f"Chen, {case}", fit, "x", lambda *_: 0.0, seed)
        found |= chen_tests(f"Size: Chen, {case}", fit, seed)
    return found


def bootstrap(seed: int, groups: int, size: int) -> Outcomes:
    design = gqr.simulate.clp_design(groups, size, seed=[12, seed])
    fits = gqr.compare(design.formula, design.data, methods=LINEAR, **OPTIONS)
    cases = {method.upper(): (fit, design) for method, fit in fits.items()}
    for case, endogenous in (("Chen, no instrument", False), ("Chen, IV", True)):
        design = gqr.simulate.chen_design(groups, size, endogenous=endogenous, seed=[12, seed])
        quantiles = {"quantiles": [0.25, 0.75], "group_quantiles": [0.25, 0.5]}
        cases[case] = gqr.chen(design.formula, design.data, **quantiles, **OPTIONS), design
    found: Outcomes = {}
    for case, (fit, design) in cases.items():
        resampled = fit.bootstrap(BOOTSTRAP_DRAWS, seed, threads=1)
        found |= coverage(f"{case}, bootstrap", resampled, "x", design.truth, seed)
    return found


def variant(
    random: np.random.Generator, groups: int, size: int, effect: Callable[[np.ndarray], object], strength: float = 1.0
) -> pd.DataFrame:
    """CLP's endogenous design with another effect of x, or a weaker instrument."""
    group, eta = np.repeat(np.arange(groups), size), random.random(groups)
    (w, noise), z, u = (
        np.exp(0.25 * random.normal(size=(2, groups))),
        np.exp(0.25 * random.normal(size=len(group))),
        random.random(len(group)),
    )
    x = (strength * w + eta + noise)[group]
    return pd.DataFrame(
        {"group": group, "z": z, "x": x, "w": w[group], "y": z * np.sqrt(u) + u * eta[group] + x * effect(u)}
    )


def tests(seed: int, groups: int, size: int) -> Outcomes:
    random, found = np.random.default_rng([5, seed]), {}
    effects = {"zero": lambda u: 0, "flat": lambda u: -0.3, "rising": lambda u: 0.4 * u}
    fits = {
        name: gqr.compare("y ~ z | x ~ w", variant(random, groups, size, effect), methods=LINEAR, at="mean", **OPTIONS)
        for name, effect in effects.items()
    }
    nulls = {
        "zero": ("zero", "rising"),
        "constant": ("flat", "rising"),
        "nonnegative": ("zero", "flat"),
        "nonpositive": ("zero", "rising"),
    }
    equal = [{("x", quantile): 1, ("x", 0.5): -1} for quantile in (0.1, 0.25, 0.75, 0.9)]
    for method in LINEAR:
        for hypothesis, designs in nulls.items():
            for kind, name in zip(("Size", "Power"), designs, strict=True):
                found[f"{kind}: {method.upper()}, {hypothesis}"] = (
                    fits[name][method].test("x", hypothesis, draws=2000, seed=seed).p_value < 0.05
                )
        for kind, name in (("Size", "flat"), ("Power", "rising")):
            found[f"{kind}: {method.upper()}, Wald test of equal effects"] = (
                fits[name][method].wald(equal).p_value < 0.05
            )
    return found


def weak(seed: int, groups: int, size: int) -> Outcomes:
    data, found = (variant(np.random.default_rng([6, seed]), groups, size, np.sqrt, strength=np.sqrt(4.4 / groups)), {})
    for method, fit in gqr.compare("y ~ z | x ~ w", data, methods=LINEAR, **OPTIONS).items():
        sets = fit.anderson_rubin("x")
        found[f"Covers: {method.upper()}, Anderson-Rubin"] = (
            pd.Series(covers(sets, np.sqrt(sets["quantile"]))).groupby(sets["quantile"]).any()
        )
    return found | {"F": fit.instrument_strength().f_statistic}


def few_clusters(seed: int, groups: int, size: int) -> Outcomes:
    random, found = np.random.default_rng([7, seed]), {}
    data = variant(random, groups, size, lambda u: 0)
    data["state"] = np.floor(12 * (data.group / groups) ** 1.5).astype(int)  # From 6% to 19% of the groups each.
    policy, shock = random.normal(size=(2, 12))[:, data.state]
    data = data.assign(y=data.y + 0.3 * shock, w=data.w + policy, x=data.x + policy + 0.3 * shock)
    for name, formula, term in (("no instrument", "y ~ z | w", "w"), ("IV", "y ~ z | x ~ w", "x")):
        for method, fit in gqr.compare(formula, data, methods=LINEAR, at="mean", cluster="state", **OPTIONS).items():
            found[f"Size: {method.upper()}, wild bootstrap, 12 clusters, {name}"] = (
                fit.wild_bootstrap(term, draws=999, seed=seed).p_value < 0.05
            )
        found[f"Size: MD, usual t-test, 12 clusters, {name}"] = fit.pvalues.loc[term] < 0.05
    return found


def solver(seed: int, *_: int) -> Outcomes:
    design = gqr.simulate.chen_design(25, 50, seed=[8, seed])
    fit = gqr.chen(
        design.formula,
        design.data,
        quantiles=[0.3, 0.5, 0.7],
        group_quantiles=[0.3, 0.5, 0.7],
        bandwidth="conquer",
        **OPTIONS,
    )
    return {"Solved": fit.params.notna().all(axis=None)}


EXPERIMENTS = (treatment, panel, chen, chen_lognormal, tests, weak, few_clusters, few_treated, trial, bootstrap, solver)


def quietly(experiment: Callable[..., Outcomes], groups: int, size: int, seed: int) -> Outcomes:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gqr.GqrWarning)  # Many designs provoke them, and the table counts some.
        return experiment(seed, groups, size)


def rates(
    experiment: Callable[..., Outcomes],
    draws: int,
    groups: int = 200,
    size: int = 200,
    mapper: Callable[..., object] = map,
) -> dict[str, np.ndarray]:
    """Each outcome's mean over draws, at each quantile."""
    found = list(mapper(partial(quietly, experiment, groups, size), range(draws)))
    return {name: np.mean([np.atleast_1d(one[name]) for one in found], axis=0) for name in found[0]}


def table(results: dict[str, np.ndarray], kinds: tuple[str, ...]) -> str:
    cells = {name: rate.mean() for name, rate in results.items()}
    cells |= {f"Worst quantile c{name[1:]}": rate.min() for name, rate in results.items() if name.startswith("Covers")}
    names = [name.partition(": ")[2] for name in results if name.startswith(kinds[0])]
    lines = [
        [name, *(f"{cells[key]:.1%}" if (key := f"{kind}: {name}") in cells else "" for kind in kinds)]
        for name in names
    ]
    return "\n" + tabulate(lines, ["", *kinds], "github", disable_numparse=True)


def main(draws: int, names: list[str]) -> None:
    if names[:1] == ["sizes"]:
        print_sizes(draws, names[1:])
        return
    results: dict[str, np.ndarray] = {}
    with ProcessPoolExecutor() as pool:
        for experiment in EXPERIMENTS:
            if not names or experiment.__name__ in names:
                count = draws // 4 if experiment is bootstrap else draws
                results |= rates(experiment, count, mapper=partial(pool.map, chunksize=20))
    if "F" in results:
        print(f"The weak instrument's mean F is {results.pop('F')[0]:.1f}.")
    if "Solved" in results:
        print(f"Chen's IV solver, 25 groups of 50, solved all nine cells in {results.pop('Solved')[0]:.1%} of draws.")
    for kinds in (("Covers", "Worst quantile covers", "Band covers"), ("Size", "Power"), ("Warns",)):
        print(table(results, kinds))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 2000, sys.argv[2:])
