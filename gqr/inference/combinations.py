"""Estimates made from others: combinations of one fit's terms, and the difference of two fits."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gqr import options
from gqr.arrays import Floats
from gqr.errors import NotApplicableError, OptionError, listing
from gqr.formula.columns import Column, named_column
from gqr.inference.adjusted.derived import adjusted_combinations
from gqr.inference.adjusted.words import BY_TWIN
from gqr.inference.estimates import Estimates
from gqr.inference.instruments.acceptance import JointTest
from gqr.stage2.solution import Solution

_EXAMPLE = '{"Boys": {"d": 1}, "Girls": {"d": 1, "d:girl": 1}}'
# Beyond this or its inverse, the squares that make a variance may overflow or vanish.
EXTREME_WEIGHT = 1e100


@dataclass(frozen=True)
class Combination:
    """How `combine` made some estimates, so that their combinations can be traced to a second stage."""

    estimates: Estimates
    origin: "Origin"
    weights: Floats  # (new terms, terms)

    def combined(self, weights: Floats, names: list[str]) -> Estimates:
        of_terms = weights @ self.weights
        if not of_terms.any(axis=1).all():
            raise OptionError("The weights cancel exactly in the terms of the fit that these estimates come from.")
        return combine(self.estimates, of_terms, names, self.origin)


@dataclass(frozen=True)
class Difference:
    """The same for a difference, each of whose sides has its terms."""

    first: Combination
    second: Combination

    @classmethod
    def of(cls, first: Estimates, second: Estimates, origins: tuple["Origin", "Origin"]) -> "Difference":
        in_first, in_second = np.transpose(shared_terms(first.terms, second.terms))
        return cls(
            Combination(first, origins[0], np.eye(len(first.terms))[in_first]),
            Combination(second, origins[1], np.eye(len(second.terms))[in_second]),
        )

    def combined(self, weights: Floats, names: list[str]) -> Estimates:
        distinct = [f"term {row}" for row in range(len(names))]
        both = subtract(self.first.combined(weights, distinct), self.second.combined(weights, distinct))
        return replace(both, terms=tuple(map(named_column, names)))


class Unsaved:
    """The origin of derived estimates from a file, which does not hold the fits behind them."""

    def combined(self, weights: Floats, names: list[str]) -> Estimates:
        raise NotApplicableError(
            "These derived estimates come from a file, and the errors of their combinations need the fits behind them. "
            "Save and load those fits, and derive the estimates again; or combine the terms before you save."
        )


Derivation = Combination | Difference | Unsaved
Origin = Solution | Derivation | None


def are_stretched(estimates: Estimates) -> bool:
    """Whether each term's errors were stretched to those of refits, as Chen's and a bootstrap's are by default.

    Such errors do not add up, so their combinations need an `Origin`.
    """
    if not estimates.is_adjusted or estimates.has_placebo_errors:
        return False
    return estimates.resampling is not None or any(source.endswith(BY_TWIN) for source in estimates.sources)


def read_combinations(estimates: Estimates, combinations: Any) -> Floats:
    """Their weights `(new terms, terms)`."""
    if not isinstance(combinations, Mapping) or not combinations:
        raise OptionError(f"combine() takes a dict from each new term to its weights, such as {_EXAMPLE}.")
    weights = np.zeros((len(combinations), len(estimates.terms)))
    for row, (name, weight_by_term) in zip(weights, combinations.items(), strict=True):
        if not isinstance(name, str) or not name or not isinstance(weight_by_term, Mapping | pd.Series):
            raise OptionError(f"Each new term needs a name and a dict of weights, as in {_EXAMPLE}; {name!r} has not.")
        for term, weight in weight_by_term.items():
            row[estimates.find_one(term)] += options.read_number(weight, f"The weight of {term!r}")
        if not row.any():
            raise OptionError(f"The weights of {name!r} are all zero.")
        if not 1 / EXTREME_WEIGHT <= np.abs(row).max() <= EXTREME_WEIGHT:
            raise OptionError(
                f"The weights of {name!r} reach {np.abs(row).max():g}, at which its variance cannot be computed. "
                f"Rescale them, so that the largest lies between {1 / EXTREME_WEIGHT:g} and {EXTREME_WEIGHT:g}."
            )
    return weights


def combine(estimates: Estimates, weights: Floats, names: Iterable[str], origin: Origin = None) -> Estimates:
    """Without their `origin`, the default errors keep the parts' scales and take the least of their df."""
    names = list(names)
    combined = estimates.linear_map(weights, [named_column(name) for name in names])
    if estimates.is_adjusted:
        is_rescaling = ((weights != 0).sum(axis=1) == 1).all()
        if origin is None or is_rescaling:
            return combined
        if isinstance(origin, Derivation):
            return origin.combined(weights, names)
        return adjusted_combinations(origin, estimates, combined, weights)
    if not estimates.is_two_way:
        return combined
    # The errors must be those that the fit's own covariance gives, with any PSD correction.
    return replace(combined, inherited_psd_corrections=weights @ estimates.psd_corrections @ weights.T)


def subtract(first: Estimates, second: Estimates) -> Estimates:
    """`first` less `second`, in the terms and cells that both have."""
    _require_same_errors(first, second)
    if first.cells.names != second.cells.names:
        raise NotApplicableError(
            f"The first fit's estimates are by {_axes(first)}, and the second's by {_axes(second)}, so none correspond."
        )
    cells = first.cells.shared_with(second.cells)
    for shared, one, other in zip(cells.axes, first.cells.axes, second.cells.axes, strict=True):
        if not shared.values:
            raise NotApplicableError(
                f"The fits share no {shared.words}: one has {listing(one.values)}, the other {listing(other.values)}."
            )
    pairs = shared_terms(first.terms, second.terms)
    if not pairs:
        raise NotApplicableError(
            f"The fits share no term: one has {listing(first.names)}, the other {listing(second.names)}. "
            "combine() can give terms new names."
        )
    weights = np.zeros((len(pairs), len(first.terms) + len(second.terms)))
    for row, (in_first, in_second) in zip(weights, pairs, strict=True):
        row[in_first] = 1.0
        row[len(first.terms) + in_second] = -1.0
    first, second = first.at_cells(cells), second.at_cells(cells)
    difference = first.stacked_on(second).linear_map(weights, [first.terms[in_first] for in_first, _ in pairs])
    return replace(difference, joint_test=_joint_test_of_difference(first, second, pairs))


def _joint_test_of_difference(first: Estimates, second: Estimates, pairs: list[tuple[int, int]]) -> JointTest | None:
    """Several weak instruments bias each estimate, and the t test of their difference then rejects far too often."""
    one, other = (
        fit.joint_test and replace(fit.joint_test, loadings=fit.joint_test.loadings[:, positions])
        for fit, positions in zip((first, second), np.transpose(pairs), strict=True)
    )
    are_weak = [np.isfinite(test.loadings).any(axis=(0, 2)) for test in (one, other) if test]
    if not np.any(are_weak):
        return None
    if one and other and np.array_equal(are_weak[0], are_weak[1]) and one.has_first_stage_of(other):
        return one.less(other)
    terms = [first.terms[pairs[row][0]] for row in np.flatnonzero(np.any(are_weak, axis=0))]
    raise NotApplicableError(
        f"Several weak instruments stand behind {listing(terms)}, and bias it. difference() can allow for that only if "
        "both fits have the same groups, instruments and controls. Fit with one instrument, such as a sum of them "
        "that you chose beforehand, or pick other terms with combine() first."
    )


def shared_terms(first: tuple[Column, ...], second: tuple[Column, ...]) -> list[tuple[int, int]]:
    """The positions, in either, of each term that both have."""
    names = [term.name for term in second]
    by_factors = {term.key: position for position, term in enumerate(second)}
    pairs = []
    for position, term in enumerate(first):
        match = names.index(term.name) if term.name in names else by_factors.get(term.key)
        if match is not None:
            pairs.append((position, match))
    return pairs


def _axes(estimates: Estimates) -> str:
    return " and ".join(axis.words for axis in estimates.cells.axes)


def _require_same_errors(first: Estimates, second: Estimates) -> None:
    _require_same_draws(first, second)
    if not all(first.cluster_columns + second.cluster_columns):
        raise NotApplicableError(
            "difference() matches the fits' clusters by their labels, and a second stage without cluster= has none. "
            "Pass cluster= a column that identifies each row, or a coarser one."
        )
    ways = [set(map(frozenset, estimates.cluster_columns)) for estimates in (first, second)]
    if ways[0] != ways[1]:
        raise NotApplicableError(
            f"The first fit is clustered by {_clustering(first)}, and the second by {_clustering(second)}. "
            "Fit both with the same cluster=, one that nests the groups of both."
        )
    if first.small_sample != second.small_sample:
        raise NotApplicableError(
            f"The first fit has small_sample={first.small_sample!r}, and the second {second.small_sample!r}. "
            "Fit both with the same."
        )
    if first.level != second.level:
        raise NotApplicableError(
            f"The first fit has level={first.level:g}, and the second {second.level:g}. Fit both with the same."
        )


def _require_same_draws(first: Estimates, second: Estimates) -> None:
    """Where an estimator has only bootstrap errors, they are matched draw by draw."""
    if len({fit.resampling and fit.resampling.placebo_design for fit in (first, second)}) > 1:
        raise NotApplicableError(
            "Errors from placebos are matched placebo by placebo, so both fits need a synthetic method, the same "
            "treated units and donors, and the same draws= and seed=."
        )
    resamplings = [estimates.resampling for estimates in (first, second) if estimates.resampling is not None]
    if resamplings and not any(resampling.is_needed for resampling in resamplings):
        raise NotApplicableError(
            "A bootstrapped fit keeps draws in place of the clusters' influences, which difference() subtracts. "
            "Take the difference of the fits from before bootstrap()."
        )
    draws = [resampling.draws for resampling in resamplings]
    if len(draws) == 1:
        raise NotApplicableError(
            "One fit's errors are the bootstrap's and the other's are not, so they cannot be matched. Call "
            f"bootstrap(draws={draws[0].count}, seed={draws[0].seed}) on the other fit."
        )
    if draws and draws[0] != draws[1]:
        one, other = (f"draws={own.count} and seed={own.seed}" for own in draws)
        raise NotApplicableError(f"The first fit's bootstrap has {one}, and the second's {other}. Give both the same.")


def _clustering(estimates: Estimates) -> str:
    return " and ".join(" × ".join(columns) for columns in estimates.cluster_columns)
