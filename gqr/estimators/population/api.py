"""gqr.population: from a fit and two scenarios to the effects that a user holds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import GqrWarning, NotApplicableError, OptionError
from gqr.estimators.population import effects, notes
from gqr.estimators.population.population_effects import PopulationEffects
from gqr.estimators.population.populations import populations_under
from gqr.estimators.population.quantile_process import QuantileProcess, refit_on_grid
from gqr.estimators.population.quantities import GINI, Quantities
from gqr.estimators.population.scenarios import Change, ScenarioEvaluator, describe_scenario, read_scenarios
from gqr.fitting.estimator import FittedModel
from gqr.fitting.pipeline import warn_once_each
from gqr.inference.checks.effective_clusters import effective_clusters
from gqr.inference.estimates import Estimates
from gqr.io.frames import is_dask
from gqr.io.read import open_source
from gqr.report.record import Fit
from gqr.results.results import Results
from gqr.threads import ThreadOptions

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def population(
    fit: Results,
    data: Any,
    *,
    before: Mapping[str, Any] | None = None,
    after: Mapping[str, Any] | None = None,
    quantiles: float | Sequence[float] = QUANTILES,
    below: float | Sequence[float] | None = None,
    statistics: str | Sequence[str] | None = None,
    rounded_to: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> PopulationEffects:
    """What a change of policy does to the distribution of all the rows together: `after` less `before`.

    Each outcome is moved by the fit's effect at its own rank within its group. That assumes that the effect differs
    between groups only as the formula says.

    Parameters
    ----------
    fit : Results
        Of `gqr.md`, `gqr.clp` or `gqr.did`. It is made again at 50 quantiles, with the same options.
    data : DataFrame or path
        The data that it was fitted to.
    before, after : dict
        By column: one value, one for each row, or a function from the frame to those. Every term that uses the
        column is computed again. A key may also be a term, such as `"treat:post"`. None is the data as observed,
        except that for `gqr.did`, `before` is then no adoption.
    quantiles : sequence of float
        Of the population.
    below : sequence of float
        Thresholds, for the share of the population under each.
    statistics : sequence of "mean", "gap", "gini", "within" and "between"
        The gap is the highest quantile less the lowest; the last two are the variances within and between groups.
        By default all, but no Gini coefficient of an outcome with negative values.
    rounded_to : float
        The unit in which a rounded outcome was recorded. Quantiles and shares then spread each row over its interval.
    """
    model = _model_of(fit)
    estimator = model.estimator.for_population()
    wanted = Quantities.read(quantiles=quantiles, below=below, statistics=statistics, rounded_to=rounded_to)
    scenarios = read_scenarios(before, after, model.summaries.model_inputs)
    if is_dask(data):
        raise NotApplicableError(
            "population() sorts all rows together, so it needs them in memory and not on Dask. Pass "
            "data[columns].compute() with the columns that the model uses."
        )
    source = open_source(data, model.summaries.model_inputs.context)
    process = refit_on_grid(model, estimator, source, ThreadOptions.read(threads=threads, progress=progress))

    changes = [
        ScenarioEvaluator(process, data, source).change(scenario, option) for option, scenario in scenarios.items()
    ]
    if changes[0].equals(changes[1]):
        raise OptionError("before= and after= give every term the same values, so there is no effect to estimate.")
    words = [describe_scenario(scenario, model.summaries.model_inputs) for scenario in scenarios.values()]
    return _compare_populations(fit._fit, process, changes, words, wanted)


def _model_of(fit: Any) -> FittedModel:
    if not isinstance(fit, Results):
        raise OptionError(
            f"population() takes one fit, not a {type(fit).__name__}. From a comparison, choose one method, as in "
            'fits["md"].'
        )
    if fit._model is None:
        raise NotApplicableError(
            "population() makes the fit again at 50 quantiles, which it cannot do for derived or bootstrapped "
            "estimates. Pass the fit as gqr.md, gqr.clp or gqr.did returned it."
        )
    if not fit._model.summaries.model_inputs.spec.group:
        raise NotApplicableError(
            "population() needs the people within the groups, and a second stage alone has none. Fit gqr.md or gqr.clp "
            "to the micro data."
        )
    return fit._model


def _compare_populations(
    fit: Fit, process: QuantileProcess, changes: Sequence[Change], words: Sequence[str], wanted: Quantities
) -> PopulationEffects:
    """`changes`, and the `words` for them, are those before and after."""
    before, after, heaps = populations_under(changes, process, wanted)
    remarks: list[GqrWarning | str] = [notes.ASSUMPTION, *changes[0].notes, *changes[1].notes]
    if GINI in wanted.statistics and min(before.lowest, after.lowest) < 0:
        remarks.append(notes.NO_GINI if wanted.are_default else notes.negative_gini())
        if wanted.are_default:
            wanted = replace(wanted, statistics=tuple(name for name in wanted.statistics if name != GINI))

    curve = effects.curve(process, before, after, wanted)
    within = effects.within_groups(process, after.mean_change - before.mean_change, wanted)
    sizes_of_change = effects.sizes_of_change(process, changes)
    counts = effective_clusters(process.solution, sizes_of_change[None])
    remarks += [
        *(note for note in notes.small_groups(process.summaries) if str(note) not in fit.notes),
        *notes.thresholds_outside(fit.specification.outcome, before, after, wanted),
        *notes.mass_points(heaps, before, after),
        *notes.rounding(heaps, wanted, curve),
        *notes.errors(curve, counts),
    ]
    warn_once_each(remark for remark in remarks if isinstance(remark, GqrWarning))

    def as_results(estimates: Estimates, name: str) -> Results:
        record = Fit(
            estimates=estimates,
            name=name,
            title=f"Effects on the population, by {fit.name}. Before: {words[0]}. After: {words[1]}.",
            estimand=f"on the whole population, from {words[0]} to {words[1]}",
            specification=fit.specification,
            samples=fit.samples,
            labels=fit.labels,
            group_weights=fit.group_weights,
            first_stage=fit.first_stage,
            point=fit.point,
            effective_clusters=None if counts is None else np.repeat(counts, len(estimates.terms)),
            strength=fit.strength,
            notes=tuple(dict.fromkeys([*map(str, remarks), *fit.notes])),
        )
        return Results(record)

    names = [*wanted.quantile_names, *wanted.statistic_names]
    levels = {"before": before.take(names).values, "after": after.take(names).values}
    return PopulationEffects(
        curve=as_results(curve, "Population"),
        statistics=as_results(effects.statistics(process, before, after, wanted), "Population"),
        _levels=pd.DataFrame(levels, pd.Index(names, name="quantity")),
        _within=as_results(within, "Within groups"),
        _densities={f"Before: {words[0]}": before.density, f"After: {words[1]}": after.density},
        _thresholds=tuple(value for value in wanted.thresholds if notes.is_inside(value, before, after)),
    )
