"""The permutation test: how often the clustered t is as large when the treatment is assigned to other units."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Floats
from gqr.errors import InferenceWarning, NotApplicableError, OptionError, listing, warn
from gqr.formula.columns import Column
from gqr.inference.estimates import Estimates
from gqr.inference.resampling.assignments import Assignments, is_calendar, known_codes
from gqr.inference.resampling.draws import Draws
from gqr.inference.resampling.permutation_interval import (
    NOT_AN_EFFECT,
    NOT_LINEAR,
    follows_effect,
    permutation_interval,
)
from gqr.sample.further_columns import with_further_labels
from gqr.sample.groups import Groups
from gqr.stage2.reassignment import Reassignment
from gqr.stage2.shifted_t import shifted_t
from gqr.stage2.solution import Solution
from gqr.threads import ThreadOptions

# The observed assignment, and its mirror image, repeat the sample's own statistic up to a solver's tolerance.
ROUNDING = 1e-7
# Draws without a t-value count as extreme. Beyond this share they leave the p-value visibly too large.
FEW_UNDEFINED = 0.01


@dataclass(frozen=True, kw_only=True)
class Randomisation:
    """How the user says that the treatment was assigned. Each field may be left empty."""

    unit: tuple[str, ...]  # by default, the cluster
    strata: tuple[str, ...]
    variable: str | None  # by default, the one that the terms use
    data: Any = None  # holds the columns of `unit` and `strata` that the fit did not read


def permutation_test(
    solution: Solution,
    estimates: Estimates,
    terms: list[int],
    randomisation: Randomisation,
    level: float,
    draws: Draws,
    threads: ThreadOptions,
) -> pd.DataFrame:
    """A row for each term and cell, with its interval. `p_value_uniform` is from the largest |t| over all of them."""
    reassignment = solution.require_reassignment()
    if solution.clusters.is_two_way:
        raise NotApplicableError(
            "The permutation test reassigns whole units, so it needs one-way clustering. Cluster on the unit."
        )
    groups = reassignment.groups
    if randomisation.data is not None:
        named = {"unit": randomisation.unit, "strata": randomisation.strata}
        groups = with_further_labels(groups, randomisation.data, named)
    tested = [estimates.terms[term] for term in terms]
    unit = randomisation.unit or tuple(solution.clusters.clusterings[0].labels) or groups.names
    unit_of_group = known_codes(groups, unit, "unit")
    reassignment.check_units(unit, unit_of_group)
    variable = _reassigned_variable(reassignment, groups, tested, unit, randomisation.variable)
    arms = reassignment.other_arms(variable, tested, unit_of_group)
    assignments = Assignments.of(groups, variable, unit, randomisation.strata, arms)
    t_values = reassignment.t_values(variable, tested)
    _refuse_ready_made_product(groups, variable)

    count = assignments.count(limit=draws.count + 1)
    are_all = count <= draws.count

    def reassign(numbers: range) -> Floats:
        return t_values.of_donors(assignments.enumerated(numbers) if are_all else assignments.drawn(numbers, draws))

    def absolute_t(found: Floats) -> Floats:
        return np.abs(shifted_t(found, 0.0) if t_values.are_shift_sums else found)

    in_sample = t_values.of_donors(np.arange(len(groups))[None])[0]
    observed = absolute_t(in_sample)
    has_error = np.isfinite(estimates.std_errors[terms]) & np.isfinite(observed)
    limits.check_memory(
        2.0 * min(count, draws.count) * in_sample.size,
        "This permutation test",
        "Name fewer terms, or take fewer draws.",
    )
    blocks = Draws(min(count, draws.count), draws.seed).blocks(t_values.draws_at_once)
    in_draws = np.concatenate(threads.map(reassign, blocks, "permutations"))
    drawn = absolute_t(in_draws)[:, has_error]
    _warn_of_undefined(drawn, variable)

    def p_value(sample: Floats, reassigned: Floats) -> Floats:
        exceeded = len(reassigned) - (reassigned < sample * (1 - ROUNDING)).sum(axis=0)  # So NaN counts as extreme.
        return exceeded / len(reassigned) if are_all else (1 + exceeded) / (1 + len(reassigned))

    p_values = np.full(observed.shape, np.nan)
    p_values[has_error] = p_value(observed[has_error], drawn)
    in_band = np.broadcast_to(estimates.cells.in_band, has_error.shape)[has_error]
    uniform = p_value(observed[has_error][in_band].max(), drawn[:, in_band].max(axis=1)) if in_band.any() else np.nan
    has_interval = has_error & (t_values.are_shift_sums and follows_effect(in_sample))
    low, high = np.full((2, *observed.shape), np.nan)
    for term, cell in np.argwhere(has_interval):
        ends = permutation_interval(in_sample[term, cell], in_draws[:, term, cell], p_value, level)
        low[term, cell], high[term, cell] = ends
    frame = estimates.tidy(terms).drop(columns="df")
    frame = frame.assign(
        p_value=p_values.ravel(), conf_low=low.ravel(), conf_high=high.ravel(), p_value_uniform=uniform
    )
    frame.attrs.update(reassigned=variable, assignments=len(drawn), exact=are_all, level=level)
    if (has_error & ~has_interval).any():
        frame.attrs["no_interval"] = NOT_AN_EFFECT if t_values.are_shift_sums else NOT_LINEAR
    if assignments.held:
        frame.attrs["held_in_place"] = list(assignments.held)
    return frame


def _reassigned_variable(
    reassignment: Reassignment, groups: Groups, tested: Sequence[Column], unit: tuple[str, ...], given: str | None
) -> str:
    """The one group-level column of the data that all the terms use, and that differs between units."""
    by_term = [reassignment.variables_of(term) for term in tested]
    shared = [name for name in by_term[0] if all(name in variables for variables in by_term)]
    if given is not None and given not in shared:
        raise OptionError(f"reassign= names {given!r}, which is not a group-level column of {listing(tested)}.")
    unit_of_group = known_codes(groups, unit, "unit")
    candidates = [given] if given else [name for name in shared if not is_calendar(groups, name, unit_of_group)]
    if len(candidates) == 1:
        return candidates[0]
    if candidates:
        raise OptionError(
            f"{listing(tested, 3)} uses {listing(candidates)}. Name the treatment, as in reassign={candidates[0]!r}."
        )
    if len(tested) > 1 and all(by_term):
        raise NotApplicableError(f"{listing(tested)} have no treatment in common. Test each on its own.")
    raise NotApplicableError(
        f"The permutation test reassigns a group-level treatment among units, and {listing(tested)} has no column "
        f"that is constant within groups and differs between the units of {listing(unit)}. Use wild_bootstrap()."
    )


def _refuse_ready_made_product(groups: Groups, variable: str) -> None:
    """Reassigned without its factors, such a column makes designs that the randomisation could not have given."""
    numbers = {
        name: np.asarray(values, float)
        for name, values in groups.variables.items()
        if values.dtype.kind in "biuf" and not pd.isna(values).any()
    }
    product = numbers.pop(variable, None)
    for (first, one), (second, other) in combinations(numbers.items(), 2):
        if product is not None and np.array_equal(one * other, product):
            raise NotApplicableError(
                f"{variable} is {first} times {second}, but would be reassigned alone. Write {first}*{second} in "
                "the formula, and test that interaction."
            )


def _warn_of_undefined(drawn: Floats, variable: str) -> None:
    share = np.isnan(drawn).mean(axis=0).max(initial=0.0)
    if share > FEW_UNDEFINED:
        warn(
            InferenceWarning(
                f"In {share:.0%} of the reassignments of {variable}, a term is collinear or has no standard error. "
                "They count as extreme, which makes its p-value too large. If the treatment was assigned within "
                "strata, pass strata=; otherwise pool sparse dummies."
            )
        )
