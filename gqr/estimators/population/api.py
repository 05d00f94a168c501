"""gqr.population: from a fit and two scenarios to the effects that a user holds."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gqr.errors import DataError, GqrWarning, NotApplicableError, OptionError
from gqr.estimators.population import notes
from gqr.estimators.population.curves.route import by_curves, refit_on_grid, within_groups
from gqr.estimators.population.effects import EFFECT, as_estimates, differences
from gqr.estimators.population.heaps import Heaps
from gqr.estimators.population.parts import Part
from gqr.estimators.population.population_effects import PopulationEffects
from gqr.estimators.population.populations import TwoPopulations
from gqr.estimators.population.quantities import GINI, Quantities
from gqr.estimators.population.refit import FittedRows, Refit
from gqr.estimators.population.scenarios.among import EVERYONE, chosen_rows, read_among
from gqr.estimators.population.scenarios.changes import Change, change_under
from gqr.estimators.population.scenarios.reading import ScenarioReader, describe_scenario, read_scenarios
from gqr.estimators.population.shares.bins import SHARES, Bins
from gqr.estimators.population.shares.linearity import are_slight, require_linear_shares
from gqr.estimators.population.shares.route import by_shares, refit_at_thresholds, switches_groups, without_variances
from gqr.estimators.population.tally import pooled
from gqr.fitting.estimator import FittedModel
from gqr.fitting.pipeline import warn_once_each
from gqr.formula.columns import Column
from gqr.inference.checks.effective_clusters import effective_clusters
from gqr.inference.estimates import Estimates
from gqr.io.frames import dask_source, is_dask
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
        The data that it was fitted to, in memory or on Dask.
    before, after : dict, optional
        By column: one value, one for each row, or a function from the frame to those. Every term that uses the
        column is computed again. A key may also be a term, such as `"treat:post"`. None is the data as observed,
        except that for `gqr.did`, `before` is then no adoption. On Dask a function gets the Dask frame, and the
        values for the rows are a Dask Series.
    among : "treated", sequence of bool or function, optional
        The rows that make up the population; by default all. The treated are those in which the scenarios differ. A
        function takes the frame, and gives True or False for each row.
    quantiles : float or sequence of float, default (0.1, 0.25, 0.5, 0.75, 0.9)
        Of the population.
    below : float or sequence of float, optional
        Thresholds, for the share of the population strictly under each.
    statistics : str or sequence of str, optional
        Of "mean", "gap", "gini", "within" and "between". The gap is the highest quantile less the lowest; the last two
        are the variances within and between groups. By default all, but no Gini coefficient of an outcome with
        negative values. The route by shares has the variances only for a treatment that is switched on or off for
        whole groups.
    rounded_to : float, optional
        The unit in which a rounded outcome was recorded, which is found without this. If it is given, shares too are
        those before rounding.
    threads : int, optional
        By default, one for each core. Leave it out on a Dask cluster.
    progress : bool, optional
        Whether to show progress. By default it shows for long work, at a terminal or in a notebook.

    Returns
    -------
    PopulationEffects
        The effects at the population's quantiles and on its statistics, and their levels before and after.

    Examples
    --------
    What would a simulated programme do if every school had it, and what did it do for those who had it?

    >>> data = gqr.simulate.trial(30, 40).data
    >>> fit = gqr.md("score ~ 1 | treated", data, group="school")
    >>> effects = gqr.population(fit, data, before={"treated": 0}, after={"treated": 1})
    >>> effects.curve.params.round(1)
    quantile  0.10  0.25  0.50  0.75  0.90
    term
    Effect     4.4   3.5   2.9   1.8   0.5
    >>> gqr.population(fit, data, before={"treated": 0}, among="treated", statistics="mean").statistics.params.round(1)
    quantile  all
    term
    mean      2.8
    """
    model = _model_of(fit)
    estimator = model.estimator.for_population()
    wanted = Quantities.read(quantiles=quantiles, below=below, statistics=statistics, rounded_to=rounded_to)
    scenarios = read_scenarios(before, after, model.summaries.model_inputs)
    source = dask_source(data) if is_dask(data) else open_source(data, model.summaries.model_inputs.context)
    for column in model.summaries.model_inputs.columns:
        source.require(column, "The fit")
    reader = ScenarioReader(model.summaries, data, source)
    settings = [reader.setting(scenario, option) for option, scenario in scenarios.items()]
    chosen = read_among(among, reader)
    rows = FittedRows.of(
        model.summaries, data, source, reader.added, ThreadOptions.read(threads=threads, progress=progress)
    )

    def changes_in(rows: FittedRows) -> tuple[list[Change], Change]:
        before, after = (change_under(setting, rows, fit._fit.estimates.names) for setting in settings)
        return [before, after], after.less(before, rows)

    changes, difference = changes_in(rows)
    if not difference.terms:
        raise OptionError("before= and after= give every term the same values, so there is no effect to estimate.")
    rows, who = (rows, EVERYONE) if among is None else chosen_rows(chosen, rows, difference)
    thresholds = rows.in_own_precision(wanted.thresholds)
    heaps = Heaps.of(pooled(rows.parts.map(Part.tally), SHARES, thresholds), wanted.rounded_to)
    if len(heaps.values) == 1:
        raise DataError(
            f"{fit._fit.specification.outcome} is {heaps.values[0]:g} in every row of the fit, so it has no "
            "distribution for a policy to change."
        )

    is_fit_of_shares = are_thresholds(model.summaries.quantiles)
    is_switch = switches_groups(changes, rows.summaries)
    # Shares need not be linear in a dose or a micro term, so such a change goes by curves if the heaps allow it.
    needs_shares = heaps.are_mass_points.any() if is_switch else not are_slight(heaps)
    if is_fit_of_shares or needs_shares:
        bins = Bins.of(heaps, thresholds)
        # A fit of shares is the user's own model of them, and categories have no scale along which to drift.
        shares_drift = heaps.has_many_values and not is_fit_of_shares
        refit, drift = refit_at_thresholds(model, estimator, rows, heaps, bins, changes, shares_drift)
        if not is_switch:
            require_linear_shares(refit, changes, bins, heaps)
        wanted = wanted if is_switch else without_variances(wanted)
        both = by_shares(refit, drift, changes, heaps, bins, wanted)
        found = _Found(
            "shares", refit, both, difference, list(notes.route_by_shares(heaps, both, wanted, is_switch, shares_drift))
        )
    else:
        refit = refit_on_grid(model, estimator, rows, heaps)
        if len(refit.rows.summaries.groups) < len(rows.summaries.groups):
            changes, difference = changes_in(refit.rows)
        both = by_curves(refit, changes, heaps, wanted)
        remarks = [*notes.route_by_curves(heaps, both), *notes.uncorrected_groups(refit.rows.summaries)]
        found = _Found("curves", refit, both, difference, remarks)
    found.remarks.extend(note for change in changes for note in change.notes)
    words = [describe_scenario(scenario, model.summaries.model_inputs) for scenario in scenarios.values()]
    record = replace(fit._fit, notes=tuple(notes.of_the_fit(fit._fit, model.summaries, refit)))
    return _report(record, found, wanted, words, who)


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
    sizes_of_change[refit.positions(difference.terms)] = difference.sums(refit.rows, in_size=True).sum(axis=1)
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
