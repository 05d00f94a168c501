"""gqr.population: from a fit and two scenarios to the effects that a user holds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gqr.errors import DataError, GqrWarning, NotApplicableError, OptionError
from gqr.estimators.population import notes
from gqr.estimators.population.among import check_among, chosen_rows, describe_among
from gqr.estimators.population.curves.route import by_curves, refit_on_grid, within_groups
from gqr.estimators.population.effects import EFFECT, as_estimates, differences
from gqr.estimators.population.heaps import Heaps
from gqr.estimators.population.population_effects import PopulationEffects
from gqr.estimators.population.populations import TwoPopulations
from gqr.estimators.population.quantities import GINI, Quantities
from gqr.estimators.population.refit import FittedRows, Refit
from gqr.estimators.population.scenarios import Change, ScenarioEvaluator, describe_scenario, read_scenarios
from gqr.estimators.population.shares.bins import Bins
from gqr.estimators.population.shares.linearity import are_slight, require_linear_shares
from gqr.estimators.population.shares.route import by_shares, refit_at_thresholds, switches_groups, without_variances
from gqr.fitting.estimator import FittedModel
from gqr.fitting.pipeline import warn_once_each
from gqr.formula.columns import Column
from gqr.inference.checks.effective_clusters import effective_clusters
from gqr.inference.estimates import Estimates
from gqr.io.frames import is_dask
from gqr.io.read import open_source
from gqr.report.record import Fit
from gqr.results.results import Results
from gqr.stage1.thresholds import are_thresholds
from gqr.stage2.cells import WHOLE, Cells
from gqr.threads import ThreadOptions

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def population(
    fit: Results,
    data: Any,
    *,
    before: Mapping[str, Any] | None = None,
    after: Mapping[str, Any] | None = None,
    among: Any = None,
    quantiles: float | Sequence[float] = QUANTILES,
    below: float | Sequence[float] | None = None,
    statistics: str | Sequence[str] | None = None,
    rounded_to: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> PopulationEffects:
    """What a change of policy does to the distribution of all the rows together: `after` less `before`.

    Each outcome is moved by the fit's effect at its own rank within its group. If the outcome has mass points, the
    shares under many thresholds are moved instead. Either assumes that the effect differs between groups only as the
    formula says.

    Parameters
    ----------
    fit : Results
        Of `gqr.md`, `gqr.clp` or `gqr.did`. It is made again at 50 quantiles or at thresholds, with the same options.
    data : DataFrame or path
        The data that it was fitted to.
    before, after : dict
        By column: one value, one for each row, or a function from the frame to those. Every term that uses the
        column is computed again. A key may also be a term, such as `"treat:post"`. None is the data as observed,
        except that for `gqr.did`, `before` is then no adoption.
    among : "treated", or a function from the frame to True or False for each row
        The rows that make up the population; by default all. The treated are those in which the scenarios differ.
    quantiles : sequence of float
        Of the population.
    below : sequence of float
        Thresholds, for the share of the population strictly under each.
    statistics : sequence of "mean", "gap", "gini", "within" and "between"
        The gap is the highest quantile less the lowest; the last two are the variances within and between groups.
        By default all, but no Gini coefficient of an outcome with negative values. The route by shares has the
        variances only for a treatment that is switched on or off for whole groups.
    rounded_to : float
        The unit in which a rounded outcome was recorded, which is found without this. If it is given, shares too are
        those before rounding.

    Returns
    -------
    PopulationEffects

    Examples
    --------
    What did a simulated policy do to those who had it?

    >>> data = gqr.simulate.clp_design(100, 60).data
    >>> fit = gqr.md("y ~ z | x ~ w", data, group="group")
    >>> effects = gqr.population(fit, data, before={"x": lambda frame: frame.x.clip(upper=2)}, among="treated")
    >>> effects.route
    'curves'
    """
    model = _model_of(fit)
    estimator = model.estimator.for_population()
    wanted = Quantities.read(quantiles=quantiles, below=below, statistics=statistics, rounded_to=rounded_to)
    scenarios = read_scenarios(before, after, model.summaries.model_inputs)
    check_among(among)
    if is_dask(data):
        raise NotApplicableError(
            "population() sorts all rows together, so it needs them in memory and not on Dask. Pass "
            "data[columns].compute() with the columns that the model uses."
        )
    source = open_source(data, model.summaries.model_inputs.context)
    rows = FittedRows.of(model.summaries, source, ThreadOptions.read(threads=threads, progress=progress))
    heaps = Heaps.of(rows.values[0], wanted.rounded_to, rows.regressions.rows()[1])
    if len(heaps.values) == 1:
        raise DataError(
            f"{fit._fit.specification.outcome} is {heaps.values[0]:g} in every row of the fit, so it has no "
            "distribution for a policy to change."
        )

    def changes_in(rows: FittedRows) -> tuple[list[Change], Change]:
        evaluator = ScenarioEvaluator(rows, fit._fit.estimates.names, data, source)
        before, after = (evaluator.change(scenario, option) for option, scenario in scenarios.items())
        return [before, after], after.less(before, rows.summaries.groups.sizes)

    changes, difference = changes_in(rows)
    if not difference.terms:
        raise OptionError("before= and after= give every term the same values, so there is no effect to estimate.")
    is_chosen = None
    if among is not None:
        is_chosen = chosen_rows(among, ScenarioEvaluator(rows, (), data, source), difference)
        rows = rows.among(is_chosen)

    is_fit_of_shares = are_thresholds(model.summaries.quantiles)
    is_switch = switches_groups(changes, rows.summaries)
    # Shares need not be linear in a dose or a micro term, so such a change goes by curves if the heaps allow it.
    needs_shares = heaps.are_mass_points.any() if is_switch else not are_slight(heaps)
    if is_fit_of_shares or needs_shares:
        bins = Bins.of(rows, heaps, wanted)
        # A fit of shares is the user's own model of them, and categories have no scale along which to drift.
        shares_drift = heaps.has_many_values and not is_fit_of_shares
        refit, drift = refit_at_thresholds(model, estimator, rows, bins, changes, shares_drift)
        if not is_switch:
            require_linear_shares(refit, changes, bins, heaps)
        wanted = wanted if is_switch else without_variances(wanted)
        both = by_shares(refit, drift, changes, bins, wanted)
        found = _Found(
            "shares", refit, both, difference, list(notes.route_by_shares(heaps, both, wanted, is_switch, shares_drift))
        )
    else:
        refit = refit_on_grid(model, estimator, rows, heaps.unit)
        if len(refit.rows.summaries.groups) < len(rows.summaries.groups):
            changes, difference = changes_in(refit.rows)
        both = by_curves(refit, changes, heaps, wanted)
        remarks = [*notes.route_by_curves(heaps, both), *notes.uncorrected_groups(refit.rows.summaries)]
        found = _Found("curves", refit, both, difference, remarks)
    found.remarks.extend(note for change in changes for note in change.notes)
    words = [describe_scenario(scenario, model.summaries.model_inputs) for scenario in scenarios.values()]
    record = replace(fit._fit, notes=tuple(notes.of_the_fit(fit._fit, model.summaries, refit)))
    return _report(record, found, wanted, words, describe_among(among, is_chosen))


class _Found(NamedTuple):
    route: str
    refit: Refit
    both: TwoPopulations
    difference: Change  # between the scenarios
    remarks: list[GqrWarning | str]


def _model_of(fit: Any) -> FittedModel:
    if not isinstance(fit, Results):
        raise OptionError(
            f"population() takes one fit, not a {type(fit).__name__}. From a comparison, choose one method, as in "
            'fits["md"].'
        )
    if fit._model is None:
        raise NotApplicableError(
            "population() makes the fit again, which it cannot do for derived, bootstrapped or loaded "
            "estimates. Pass the fit as gqr.md, gqr.clp or gqr.did returned it."
        )
    if not fit._model.summaries.model_inputs.spec.group:
        raise NotApplicableError(
            "population() needs the people within the groups, and a second stage alone has none. Fit gqr.md or gqr.clp "
            "to the micro data."
        )
    return fit._model


def _report(fit: Fit, found: _Found, wanted: Quantities, words: Sequence[str], who: str) -> PopulationEffects:
    """The `words` are for the scenarios before and after, and `who` for the population."""
    route, refit, both, difference, remarks = found
    remarks = [remark for remark in remarks if str(remark) not in fit.notes]
    if GINI in wanted.statistics and both.lowest < 0:
        remarks.append(notes.NO_GINI if wanted.are_default else notes.negative_gini())
        if wanted.are_default:
            wanted = wanted.without(GINI)

    cells = Cells.of(wanted.quantiles)
    curve = differences(refit, both, wanted.quantile_names, [EFFECT], cells)
    terms = [Column.plain(name, "derived") for name in wanted.statistic_names]
    statistics = differences(refit, both, wanted.statistic_names, terms, WHOLE)
    within = None
    if route == "curves":
        within = as_estimates(refit, within_groups(refit, difference, wanted), [EFFECT], cells)
    # Each term counts towards effective clusters by its mean |Δx|.
    sizes_of_change = np.zeros(len(refit.estimates.terms))
    sizes_of_change[refit.positions(difference.terms)] = difference.in_size().sums(refit.rows).sum(axis=1)
    counts = effective_clusters(refit.solution, sizes_of_change[None])
    stored = zip(wanted.thresholds, refit.rows.in_own_precision(wanted.thresholds), strict=True)
    outside = [threshold for threshold, value in stored if not both.lowest <= value <= both.highest]
    remarks += [*notes.thresholds_outside(fit.specification.outcome, outside, both), *notes.errors(curve, counts)]
    warn_once_each(remark for remark in remarks if isinstance(remark, GqrWarning))

    def as_results(estimates: Estimates, name: str) -> Results:
        record = Fit(
            estimates=estimates,
            name=name,
            title=f"Effects on {who}, by {fit.name}. Before: {words[0]}. After: {words[1]}.",
            estimand=f"on {who}, from {words[0]} to {words[1]}",
            specification=fit.specification,
            samples=fit.samples,
            labels=fit.labels,
            group_weights=fit.group_weights,
            first_stage=refit.rows.summaries.description,
            point=fit.point,
            effective_clusters=None if counts is None else np.repeat(counts, len(estimates.terms)),
            strength=fit.strength,
            notes=tuple(dict.fromkeys([*map(str, remarks), *fit.notes])),
        )
        return Results(record)

    names = [*wanted.quantile_names, *wanted.statistic_names]
    levels = {"before": both.before.take(names).values, "after": both.after.take(names).values}
    return PopulationEffects(
        curve=as_results(curve, "Population"),
        statistics=as_results(statistics, "Population"),
        route=route,
        _levels=pd.DataFrame(levels, pd.Index(names, name="quantity")),
        _within=None if within is None else as_results(within, "Within groups"),
        _densities={f"Before: {words[0]}": both.before.density, f"After: {words[1]}": both.after.density},
        _thresholds=tuple(value for value in wanted.thresholds if value not in outside),
    )
