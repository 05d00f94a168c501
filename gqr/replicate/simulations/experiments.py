"""One draw of each of the papers' simulation experiments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import gqr
from gqr.arrays import Floats
from gqr.simulate.designs import Simulation

DECILES = tuple(np.round(np.arange(0.1, 0.95, 0.1), 1).tolist())
TAILS = (0.1, 0.5, 0.9)
CHEN = (0.3, 0.5, 0.7)
PANEL_MODELS = {"Pooled": "pooled", "BE": "between", "FE": "within", "RE-GMM": "random", "RE-OI": "random_oi"}
# The papers fit each group's plain quantile. Draws run in processes, so each takes one thread.
PLAIN: dict[str, Any] = {"bias_correction": False, "threads": 1}
# By estimator: its errors, and if they are needed the half-widths of its intervals `(2, cells)`; or J's p-values.
Draw = dict[str, Floats]


class Experiment(NamedTuple):
    paper: str
    design: str
    groups: int
    size: int

    @property
    def jackknife(self) -> bool:
        """The papers do not name their correction. With 25 groups, their coverage is the jackknife's."""
        return self.groups == 25

    def draw(self, seed: list[int]) -> Draw:
        runs: dict[str, Callable[[Experiment, list[int]], Draw]] = {
            "clp": _clp,
            "md": _panel if self.design == "panel" else _md,
            "chen": _chen,
        }
        return runs[self.paper](self, seed)


def _against(truth: Floats, fit: gqr.Results) -> Floats:
    rows = fit.tidy().set_index("term").loc["x"]
    return np.array([rows.estimate - truth, rows.conf_high - rows.estimate])


def _clp(experiment: Experiment, seed: list[int]) -> Draw:
    design = gqr.simulate.clp_design(experiment.groups, experiment.size, treatment=experiment.design, seed=seed)
    truth = design.truth("x", DECILES)
    options: dict[str, Any] = {"quantiles": DECILES, "progress": False, **PLAIN}
    grouped = gqr.clp(design.formula, design.data, group="group", at="zero", small_sample=False, **options)
    pooled = gqr.first_stage("y ~ z + x", design.data.assign(all=0), group="all", **options)
    return {
        "CLP": grouped.params.loc[["x"]].to_numpy() - truth,
        "Pooled QR": pooled.coefficients["x"].to_numpy()[None] - truth,
    }


def _md(experiment: Experiment, seed: list[int]) -> Draw:
    design = gqr.simulate.clp_design(experiment.groups, experiment.size, treatment=experiment.design, seed=seed)
    fits = gqr.compare(
        design.formula,
        design.data,
        methods=("md", "clp"),
        model="within",
        at="zero",
        group="group",
        quantiles=TAILS,
        small_sample="jackknife" if experiment.jackknife else True,
        **PLAIN,
    )
    return {method.upper(): _against(design.truth("x", TAILS), fit) for method, fit in fits.items()}


def _panel(experiment: Experiment, seed: list[int]) -> Draw:
    def fit(design: Simulation, model: str, **options: Any) -> gqr.Results:
        return gqr.md(design.formula, design.data, model=model, group="group", quantiles=TAILS, **PLAIN, **options)

    design = gqr.simulate.panel_design(experiment.groups, experiment.size, seed=seed)
    fits = {
        name: fit(design, model, small_sample="jackknife" if experiment.jackknife and name == "Pooled" else True)
        for name, model in PANEL_MODELS.items()
    }
    draw = {name: _against(design.truth("x", TAILS), one) for name, one in fits.items()}
    draw["J 0.0"] = fits["RE-GMM"].j_test().p_value.to_numpy()[None]
    for correlation in (0.1, 0.2, 0.3, 0.4):
        design = gqr.simulate.panel_design(experiment.groups, experiment.size, correlation=correlation, seed=seed)
        draw[f"J {correlation}"] = fit(design, "random", small_sample=True).j_test().p_value.to_numpy()[None]
    return draw


def _chen(experiment: Experiment, seed: list[int]) -> Draw:
    endogenous = experiment.design == "endogenous"
    design = gqr.simulate.chen_design(experiment.groups, experiment.size, endogenous=endogenous, seed=seed)
    truth = design.truth("x", np.repeat(CHEN, 3), np.tile(CHEN, 3))
    draw = {}
    for scale in (1.0, 0.5, 1.5) if endogenous else (1.0,):
        fit = gqr.chen(
            design.formula,
            design.data,
            group="group",
            at="zero",
            quantiles=CHEN,
            group_quantiles=CHEN,
            bandwidth="conquer",
            bandwidth_scale=scale,
            small_sample=False,
            **PLAIN,
        )
        draw[f"Chen {scale}" if endogenous else "Chen"] = fit.params.loc[["x"]].to_numpy() - truth
    return draw
