"""What the 0.1.0 release offered and computed, in a form that JSON can hold.

`tests/data/release_0_1_0.json` is this file's output under commit 586ae90. It is never made again from later code.
"""

import inspect
import json
import sys
import warnings
from argparse import _SubParsersAction
from dataclasses import asdict, fields, is_dataclass

import numpy as np
import pandas as pd

import gqr

TAILS = {"group": "g", "quantiles": [0.25, 0.75]}
IV = "y ~ x + female | c | d ~ z + z2"
TWO_WAY = "y ~ x | d + fe(state) + fe(year)"
EVENTS = "y ~ x | i(rel, ref=-1) + fe(state) + fe(year)"


def people():
    """Simulated people in 30 states and 5 years."""
    random = np.random.RandomState(0)  # Unlike the newer generators, its stream is frozen.
    cells = pd.DataFrame({"g": np.arange(150), "state": np.arange(150) % 30, "year": 2000 + np.arange(150) // 30})
    cells[["z", "z2", "z3", "c", "shock", "centre"]] = random.normal(size=(150, 6))
    cells["d"] = cells.z + 0.5 * cells.z2 + 0.5 * cells.shock
    cells["d2"] = cells.z3 - 0.7 * cells.z2 + 0.3 * random.normal(size=150)
    cells["gw"] = random.uniform(0.5, 3, 150)
    cells["region"] = random.choice(["north", "south", "west"], 150)
    cells["wave"] = random.randint(0, 25, 150)
    cells["treat"] = cells.state % 2
    cells["rel"] = np.where(cells.treat == 1, cells.year - 2002, -1)
    rows = cells.loc[cells.index.repeat(random.randint(20, 45, 150))].reset_index(drop=True)
    rows["x"] = rows.centre + random.normal(size=len(rows))
    rows["x2"] = 0.5 * rows.c + random.normal(size=len(rows))
    rows["female"] = random.randint(0, 2, len(rows))
    rows["age"] = random.randint(18, 65, len(rows))
    rows["w"] = random.uniform(0.5, 2, len(rows))
    rows["y"] = rows.x + rows.d + 0.3 * rows.c + 0.5 * rows.shock + random.normal(size=len(rows))
    rows.loc[::97, "x2"] = np.nan
    return rows


# By name: the function, the formula and the options.
FITS = {
    "clp": ("clp", IV, {}),
    "clp gmm": ("clp", IV, {"gmm": True, "cluster": "state"}),
    "clp at the mean": ("clp", "y ~ age + I(age^2) | d + region", {"at": "mean", "group_weights": "gw"}),
    "clp at a point": ("clp", "y ~ age * female | d", {"at": {"age": 40}, "weights": "w"}),
    "clp slope": ("clp", "y ~ x | d + C(year)", {"effect": "x", "small_sample": False}),
    "clp jackknife": ("clp", TWO_WAY, {"cluster": "state", "small_sample": "jackknife"}),
    "clp two-way": ("clp", "y ~ x | d", {"cluster": ["state", "wave"]}),
    "clp two endogenous": ("clp", "y ~ 1 | c | d + d2 ~ z + z2 + z3", {"cluster": "state"}),
    "md": ("md", IV, {"weights": "w", "cluster": "state"}),
    "md mean": ("md", "y ~ x + x2 | d + mean(x)", {"quantiles": "mean"}),
    "md gmm jackknife": ("md", IV, {"gmm": True, "cluster": "state", "small_sample": "jackknife"}),
    "md jackknife": ("md", IV, {"small_sample": "jackknife"}),
    "md effects": ("md", TWO_WAY, {"cluster": "state", "group_weights": "equal"}),
    "md events": ("md", EVENTS, {"cluster": "state"}),
    "md events by treatment": ("md", "y ~ 1 | i(year, treat, ref=2001) + fe(state + year)", {"cluster": "state"}),
    "md interactions": ("md", "y ~ female * d + bs(age, df=3) | region * c + log(gw)", {}),
    "md hausman_taylor": ("md", "y ~ x + age | c | x2 + d ~ 0", {"model": "hausman_taylor"}),
    **{
        f"md {model}": ("md", "y ~ x + x2 | d + fe(region)", {"model": model})
        for model in ("within", "between", "random", "random_oi", "within_efficient", "mean_group")
    },
    "md random_oi jackknife": ("md", "y ~ x | d", {"model": "random_oi", "small_sample": "jackknife"}),
    "chen": ("chen", "y ~ x | d + c", {}),
    "chen instrumented": ("chen", "y ~ x | c | d ~ z", {}),
    "chen conquer": ("chen", "y ~ x | d + fe(region)", {"bandwidth": "conquer"}),
    "chen conquer instrumented": ("chen", IV, {"bandwidth": "conquer", "cluster": "state", "group_weights": "gw"}),
    "chen fixed": ("chen", "y ~ x | d", {"bandwidth": (0.5, 0.4), "kernel": "epanechnikov"}),
    "chen jackknife": ("chen", "y ~ 1 | d", {"cluster": "state", "small_sample": "jackknife"}),
}


def fit(name, data):
    function, formula, options = FITS[name]
    return getattr(gqr, function)(formula, data, **TAILS | options)


def estimates(name, data):
    results = fit(name, data)
    sizes = {"nobs": results.nobs, "n_groups": results.n_groups, "n_clusters": results.n_clusters}
    return results.tidy().drop(columns=["statistic", "conf_high"]).assign(**sizes)


def outcomes_of(*tests):
    return pd.DataFrame([asdict(test) for test in tests])


def across_quantiles(name, term, data):
    results = fit(name, data)
    return outcomes_of(*(results.test(term, null) for null in ("zero", "constant", "nonnegative", "nonpositive")))


def first_stage(data):
    return gqr.first_stage("y ~ x + female", data[data.state < 2], group=["state", "year"], quantiles=[0.25, 0.75])


def second_stage(data, **options):
    effects = gqr.first_stage("y ~ x", data, **TAILS).to_frame().merge(data.groupby("g", as_index=False).first())
    return gqr.second_stage("~ c | d ~ z", effects, **options).tidy()


def labelled_table(data):
    labels = {"region": "Region", "c": "Size", "female": "Woman", "rel": "Years since", "state": "State", "d": "Dose"}
    fits = {"Interactions": fit("md interactions", data), "Events": fit("md events", data)}
    return gqr.table(fits, labels=labels, drop="bs(*", order=["rel", "region"]).to_frame()


RESULTS = {
    **{name: lambda data, name=name: estimates(name, data) for name in FITS},
    "compare": lambda data: gqr.compare(IV, data, at="mean", bandwidth="conquer", **TAILS).tidy(),
    "dropped": lambda data: fit("md within", data).dropped,
    "vcov": lambda data: fit("md", data).vcov(["d", "x"]),
    "vcov two-way": lambda data: fit("clp two-way", data).vcov("d"),
    "vcov chen": lambda data: fit("chen conquer", data).vcov("d"),
    "band": lambda data: fit("md events", data).uniform_band("rel"),
    "tests": lambda data: across_quantiles("md", "c", data),
    "tests of events": lambda data: across_quantiles("md events by treatment", "year", data),
    "tests chen": lambda data: outcomes_of(fit("chen conquer", data).test("d", "constant", along="group_quantile")),
    "contrast": lambda data: outcomes_of(fit("clp", data).contrast({("d", 0.75): 1, ("c", 0.25): -2})),
    "wald": lambda data: outcomes_of(fit("md", data).wald([{("d", 0.25): 1}, {("d", 0.75): 1}], values=1)),
    "j_test": lambda data: pd.concat(fit(name, data).j_test() for name in ("clp", "clp gmm", "md random")),
    "strength": lambda data: pd.concat(
        fit(name, data).instrument_strength() for name in ("clp two endogenous", "md", "chen instrumented")
    ),
    "anderson_rubin": lambda data: fit("md", data).anderson_rubin("d", value=1),
    "wild_bootstrap": lambda data: pd.concat(
        fit(name, data).wild_bootstrap("d", value=1, draws=499) for name in ("md", "md effects", "md mean_group")
    ),
    "to_linearmodels": lambda data: fit("md random", data).to_linearmodels(0.75).std_errors.to_frame(),
    "coefficients": lambda data: first_stage(data).coefficients,
    "group intervals": lambda data: first_stage(data).conf_int(at="mean"),
    "changes": lambda data: first_stage(data).change("year", per=10, effect="x"),
    "fitted": lambda data: first_stage(data).fitted(data.head(5)),
    "second_stage": lambda data: second_stage(data, cluster="state", group_weights="gw"),
    "second_stage chen": lambda data: second_stage(data, method="chen", bandwidth=0.4),
    "table": labelled_table,
    "table of a comparison": lambda data: gqr.table(gqr.compare(IV, data, bandwidth=0.5, **TAILS)).to_frame(),
}


def result(name, data):
    """Column names and rows, with the index among the columns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gqr.GqrWarning)  # Later releases may warn of more.
        frame = RESULTS[name](data)
    frame = frame.set_axis([str(column) for column in frame.columns], axis=1)
    frame = frame.reset_index(drop=frame.index.dtype.kind == "i", allow_duplicates=True)
    return {"columns": [str(column) for column in frame.columns], "rows": frame.to_numpy(object).tolist()}


def parameters(function):
    """Each parameter's name, kind and default."""
    found = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, "required" if one.default is one.empty else repr(one.default)] for one in found]


def members(kind):
    names = {name for name in dir(kind) if not name.startswith("_")}
    if is_dataclass(kind):
        names |= {field.name for field in fields(kind) if not field.name.startswith("_")}
    return sorted(names)


def interface():
    """By public name: a function's parameters, an error's bases, or None for any other."""
    found = {}
    for module in (gqr, gqr.simulate, gqr.replicate):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(item) if inspect.isfunction(item) else None
            if inspect.isclass(item) and issubclass(item, Exception):
                found[path] = [base.__name__ for base in item.__mro__]
            elif inspect.isclass(item) and not issubclass(item, str):
                for member in members(item):
                    method = getattr(item, member, None)
                    found[f"{path}.{member}"] = parameters(method) if inspect.isroutine(method) else None
    return found


def flags(command, path="gqr"):
    """Every flag of the command line, after the words of its command."""
    for action in command._actions:
        yield from (f"{path} {flag}" for flag in action.option_strings)
        if isinstance(action, _SubParsersAction):
            for name, inner in action.choices.items():
                yield from flags(inner, f"{path} {name}")


if __name__ == "__main__":
    from gqr.cli.arguments import parser

    data = people()
    sections = {"interface": interface(), "results": {name: result(name, data) for name in RESULTS}}
    texts = [f'"flags": {json.dumps(list(flags(parser())))}']
    for section, entries in sections.items():
        body = ",\n".join(f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        texts.append(f'"{section}": {{\n{body}\n}}')
    sys.stdout.write("{\n" + ",\n".join(texts) + "\n}\n")
