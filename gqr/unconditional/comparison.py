"""From two scenarios to the results that a user holds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gqr.errors import GqrWarning
from gqr.estimators.pipeline import warn_once_each
from gqr.inference.effective_clusters import effective_clusters
from gqr.inference.estimates import Estimates
from gqr.report.record import Fit
from gqr.results.population_effects import PopulationEffects
from gqr.results.single import Results
from gqr.unconditional import effects, notes
from gqr.unconditional.populations import populations_under
from gqr.unconditional.process import Process
from gqr.unconditional.quantities import GINI, Quantities
from gqr.unconditional.scenarios import Change


def compare_populations(
    fit: Fit, process: Process, changes: Sequence[Change], words: Sequence[str], wanted: Quantities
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
    small_groups = [*notes.small_groups(process.summaries)] or notes.tail_bias(process, sizes_of_change > 0, wanted)
    remarks += [
        *(note for note in small_groups if str(note) not in fit.notes),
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
