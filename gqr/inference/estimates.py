"""The record that all inference works on: estimates, and each cluster's influence on them."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Bools, Floats
from gqr.errors import InferenceWarning, OptionError, listing, nearest, warn
from gqr.formula.columns import Column
from gqr.formula.selection import select
from gqr.inference.covariance import SIGNS, candidates, cross_product, psd_correction, with_valid_correlations
from gqr.inference.influences import Influences, combine_terms, stack_draws, stack_influences, union_of_labels
from gqr.inference.instruments.acceptance import JointTest, accepted_distances
from gqr.inference.inverted_band import InvertedBand
from gqr.inference.resampling.draws import Draws
from gqr.inference.small_sample import NullDistribution, SmallSample, t_critical_values, t_p_values
from gqr.stage2.cells import WHOLE, Cells
from gqr.stage2.clusters import CANCELLED, ClusterLabels
from gqr.stage2.rounding import DOUBLE_ROUNDING

Terms = str | Iterable[str] | None


class Intervals(NamedTuple):
    """Each `(terms, cells)`. An instrumented term's need not be centred on its estimate, and may be infinite."""

    low: Floats
    high: Floats


@dataclass(frozen=True)
class Resampling:
    """A bootstrap's draws or a fit's placebos, and the clusters behind them."""

    draws: Draws
    labels: ClusterLabels
    cluster_count: int
    is_needed: bool  # whether the estimator has no influences of its own
    placebo_design: Hashable = None  # if the draws are placebos

    def joined_with(self, other: "Resampling") -> "Resampling":
        labels, positions = union_of_labels([self.labels, other.labels])
        return replace(self, labels=labels, cluster_count=1 + int(np.concatenate(positions).max()), is_needed=True)


@dataclass(frozen=True)
class Estimates:
    """Methods take terms and cells by their positions. An estimate whose influences are NaN has no standard error."""

    terms: tuple[Column, ...]
    cells: Cells
    values: Floats  # (terms, cells)
    influences: tuple[Influences, ...]  # one; or, under two-way clustering, by either column and then by both
    small_sample: SmallSample = True
    level: float = 0.95
    # (cells, terms, terms): a two-way correction taken over from the estimates that these are combinations of
    inherited_psd_corrections: Floats | None = None
    resampling: Resampling | None = None  # if the influences are a bootstrap's centred draws
    failed_share: float = 0.0  # of those draws, in the cell with the most failures
    own_df: Floats | None = None  # (terms, cells), if the count of clusters does not give them
    joint_test: JointTest | None = None  # if there are several weak instruments
    inverted: InvertedBand | None = None  # for those that move in jumps, in place of a standard error
    sources: tuple[str, ...] = ()  # of the default errors, in words; a difference may have two

    @property
    def has_placebo_errors(self) -> bool:
        return self.resampling is not None and self.resampling.placebo_design is not None

    @property
    def is_adjusted(self) -> bool:
        """Whether these are the default errors."""
        return self.small_sample == "auto"

    @property
    def names(self) -> list[str]:
        return [term.name for term in self.terms]

    @property
    def is_two_way(self) -> bool:
        return len(self.influences) > 1

    @property
    def cluster_counts(self) -> tuple[int, ...]:
        """One for each way of clustering that the user asked for."""
        if self.resampling is not None:
            return (self.resampling.cluster_count,)
        return tuple(len(way) for way in self.influences[:2])

    @property
    def cluster_columns(self) -> tuple[tuple[str, ...], ...]:
        """Those of the data that define each of those ways."""
        if self.resampling is not None:
            return (tuple(self.resampling.labels),)
        return tuple(way.columns for way in self.influences[:2])

    @property
    def cluster_count(self) -> int:
        return min(self.cluster_counts)

    @property
    def null_distribution(self) -> NullDistribution:
        return NullDistribution.of(self.small_sample, self.cluster_count)

    @cached_property
    def df(self) -> Floats:
        """`(terms, cells)`: the degrees of freedom of each t; infinite for the normal distribution."""
        return np.full(self.values.shape, float(self.null_distribution.df)) if self.own_df is None else self.own_df

    @property
    def imposes_null(self) -> Bools:
        """`(terms,)`: those whose tests take the error under the null, and whose intervals invert such tests."""
        null_slopes = self.influences[0].null_slopes
        return np.zeros(len(self.terms), bool) if null_slopes is None else np.any(null_slopes, axis=(0, 2))

    @property
    def needs_joint_test(self) -> Bools:
        """`(terms, cells)`: those with several weak instruments."""
        joint = self.joint_test
        return np.zeros(self.values.shape, bool) if joint is None else np.isfinite(joint.loadings[0])

    # Finding terms

    def find(self, names: Terms) -> list[int]:
        """The terms that some names stand for; None stands for all."""
        if names is None:
            return list(range(len(self.terms)))
        positions = {term: position for position, term in enumerate(self.terms)}
        found = []
        for name in [names] if isinstance(names, str) or not isinstance(names, Iterable) else names:
            chosen = select(self.terms, name) if isinstance(name, str) else []
            if not chosen:
                raise OptionError(f"The fit has no term {name!r}. {nearest(name, self.names)}")
            found += [positions[term] for term in chosen]
        if not found:
            raise OptionError("Name at least one term.")
        return list(dict.fromkeys(found))

    def find_one(self, name: Any) -> int:
        found = self.find(name if isinstance(name, list | tuple) else [name])
        if len(found) > 1:
            columns = listing(self.terms[term] for term in found)
            raise OptionError(f"This takes one term, and {name!r} has several columns. Choose from: {columns}.")
        return found[0]

    # New estimates from these

    def linear_map(self, weights: Floats, terms: Sequence[Column]) -> "Estimates":
        """New terms, each a row of `weights` `(new terms, terms)` times these, in every cell."""

        mapped = partial(combine_terms, weights)

        def mapped_slopes(way: Influences) -> Floats | None:
            """The parts share the distance to the null as they share the variance."""
            if way.null_slopes is None:
                return None
            variances = np.nan_to_num(way.variances)
            squares = (weights / np.abs(weights).max(axis=1, keepdims=True)) ** 2
            totals = squares @ variances
            return squares @ (variances * way.null_slopes) / np.where(totals > 0, totals, 1.0)

        def is_rounding(result: Floats, parts: Floats, tolerance: float) -> Bools:
            return np.abs(result) <= tolerance * (np.abs(weights) @ np.nan_to_num(np.abs(parts)))

        influences = [
            replace(way, values=mapped(way.values), null_slopes=mapped_slopes(way)) for way in self.influences
        ]
        cancels = np.ones((len(terms), len(self.cells)), bool)
        for new, old in zip(influences, self.influences, strict=True):
            cancels &= is_rounding(np.sqrt(new.variances), np.sqrt(old.variances), CANCELLED)
        values = mapped(self.values[None])[0]
        # A term that needs the joint test loses it in a sum with other terms, and the t test alone rejects too often.
        is_untested = ((weights != 0) @ self.needs_joint_test) & ((weights != 0) @ ~self.needs_joint_test)
        for way in influences:
            way.values[:, cancels | is_untested] = np.nan
        has_no_error = np.isnan(influences[0].variances)
        values[has_no_error & is_rounding(values, self.values, DOUBLE_ROUNDING)] = 0.0
        return replace(
            self,
            terms=tuple(terms),
            values=values,
            influences=tuple(influences),
            inherited_psd_corrections=None,
            own_df=None if self.own_df is None else np.array([self.own_df[row != 0].min(axis=0) for row in weights]),
            joint_test=self._joint_test_with(mapped),
            inverted=None,
        )

    def _joint_test_with(self, change: Callable[[Floats], Floats]) -> JointTest | None:
        return self.joint_test and replace(self.joint_test, loadings=change(self.joint_test.loadings))

    def _rearranged(self, arrange: Callable[[Floats], Floats], **fields: Any) -> "Estimates":
        """`arrange` takes any array that ends in `(terms, cells)`."""
        return replace(
            self,
            values=arrange(self.values),
            influences=tuple(way.rearranged(arrange) for way in self.influences),
            own_df=None if self.own_df is None else arrange(self.own_df),
            joint_test=self._joint_test_with(arrange),
            inverted=self.inverted and self.inverted.rearranged(arrange),
            **fields,
        )

    def flattened(self, terms: Sequence[int], cells: Sequence[int]) -> "Estimates":
        """Some estimates, each as a term of its own in one cell. The cells run fastest."""
        return self._rearranged(
            lambda array: array[..., np.asarray(terms)[:, None], np.asarray(cells)].reshape(*array.shape[:-2], -1, 1),
            terms=tuple(self.terms[term] for term in terms for _ in cells),
            cells=WHOLE,
            inherited_psd_corrections=None,
        )

    def under_null(self, null_values: Floats | float = 0.0) -> "Estimates":
        """The distances from some values, with the influences that hold if those values are true."""
        distances = self.values - null_values
        influences = tuple(
            way
            if way.null_slopes is None
            else replace(way, values=way.values + distances * way.null_slopes, null_slopes=None)
            for way in self.influences
        )
        return replace(self, values=distances, influences=influences, joint_test=None)

    def at_cells(self, cells: Cells) -> "Estimates":
        return self.at_positions([self.cells.find(*key) for key in cells.keys], cells)

    def at_positions(self, positions: list[int], cells: Cells) -> "Estimates":
        """Some of the cells, which are then known as `cells`."""
        return self._rearranged(
            lambda array: array[..., positions],
            cells=cells,
            inherited_psd_corrections=None
            if self.inherited_psd_corrections is None
            else self.inherited_psd_corrections[positions],
        )

    def over_quantiles(self) -> "Estimates":
        """Without a mean that stands beside quantiles."""
        return self if self.cells.in_band.all() else self.at_cells(self.cells.over_quantiles())

    def stacked_on(self, other: "Estimates") -> "Estimates":
        """These terms and then the other's, with their joint influences. Both need the same cells, ways and draws."""
        values = np.vstack([self.values, other.values])
        has_own_df = self.own_df is not None or other.own_df is not None
        both = replace(
            self,
            terms=self.terms + other.terms,
            values=values,
            inherited_psd_corrections=None,
            own_df=np.vstack([self.df, other.df]) if has_own_df else None,
            joint_test=None,
            inverted=None,
            sources=tuple(dict.fromkeys(self.sources + other.sources)),
        )
        if self.resampling is not None and other.resampling is not None:
            return replace(
                both,
                influences=(stack_draws(self.influences + other.influences),),
                resampling=self.resampling.joined_with(other.resampling),
                failed_share=max(self.failed_share, other.failed_share),
            )
        other_ways = {frozenset(way.columns): way for way in other.influences}
        by_way = (stack_influences([way, other_ways[frozenset(way.columns)]]) for way in self.influences)
        return replace(both, influences=tuple(by_way))

    # Their covariance

    @cached_property
    def psd_corrections(self) -> Floats:
        """`(cells, terms, terms)`: what makes each cell's two-way covariance positive semi-definite."""
        if self.inherited_psd_corrections is not None:
            return self.inherited_psd_corrections
        terms = range(len(self.terms))
        by_cell = ([way.scaled(terms, [cell]) for way in self.influences] for cell in range(len(self.cells)))
        return np.array([psd_correction(influences) for influences in by_cell])

    @property
    def corrected_cell_count(self) -> int:
        return int(self.psd_corrections.any(axis=(1, 2)).sum()) if self.is_two_way and not self.is_adjusted else 0

    @cached_property
    def std_errors(self) -> Floats:
        by_way = [way.variances for way in self.influences]
        if self.is_adjusted or not self.is_two_way:
            return np.sqrt(np.max(candidates(by_way), axis=0))
        variances = np.tensordot(SIGNS, by_way, axes=1) + np.diagonal(self.psd_corrections, axis1=1, axis2=2).T
        # A correction can leave nothing of a variance, which is no evidence that the estimate is exact.
        return np.sqrt(np.where(variances > CANCELLED**2 * sum(by_way), variances, np.nan))

    def covariance(self, terms: Sequence[int], cells: Sequence[int] | None = None) -> Floats:
        """Over some terms and some cells, by default all. The cells run fastest."""
        cells = range(len(self.cells)) if cells is None else cells
        limits.check_memory(4.0 * (len(terms) * len(cells)) ** 2, "This covariance", "Name fewer terms.")
        if self.is_adjusted and self.is_two_way:  # V₁ + V₂ gives the correlations, and needs no repair.
            both = np.vstack([way.scaled(terms, cells) for way in self.influences[:2]])
            both *= self.std_errors[np.ix_(terms, cells)].ravel() / np.linalg.norm(both, axis=0)
            return both.T @ both
        covariance = cross_product([way.scaled(terms, cells) for way in self.influences])
        if not self.is_two_way:
            return covariance
        for offset, cell in enumerate(cells):
            in_cell = slice(offset, None, len(cells))
            covariance[in_cell, in_cell] += self.psd_corrections[cell][np.ix_(terms, terms)]
        has_no_error = np.isnan(self.std_errors[np.ix_(terms, cells)]).ravel()
        covariance[has_no_error] = covariance[:, has_no_error] = np.nan
        valid = with_valid_correlations(covariance)
        if valid is None:
            return covariance
        warn(
            InferenceWarning(
                "The two-way covariance across quantiles is not positive semi-definite. Its negative eigenvalues "
                "are set to zero, and the standard errors kept."
            )
        )
        return valid

    # Tests and intervals

    @cached_property
    def statistics(self) -> Floats:
        return self.statistics_at(0.0)

    def statistics_at(self, null_values: Floats | float) -> Floats:
        """Where the null is imposed, the least t of a value and of all beyond it, so that it agrees with the interval.

        That is the value's own t or, if smaller, the limit of far values, which is the t of the instrument.
        """
        if not self.imposes_null.any():
            return (self.values - null_values) / self.std_errors
        distances = self.under_null(null_values)
        slopes = [np.square(way.null_slopes).sum(axis=0) for way in self.influences if way.null_slopes is not None]
        far_errors = np.abs(distances.values) * np.sqrt(np.max(candidates(slopes), axis=0))
        return distances.values / np.maximum(distances.std_errors, far_errors)

    @cached_property
    def p_values(self) -> Floats:
        return self.p_values_at(np.zeros(self.values.shape))

    def p_values_at(self, null_values: Floats) -> Floats:
        """Two-sided, for the hypotheses that the effects are these `(terms, cells)`."""
        p_values = t_p_values(self.df, self.statistics_at(null_values))
        if (joint := self.joint_test) is not None:
            for at, moments in joint.by_estimate().items():
                if np.isfinite(p_values[at]):
                    wald = moments.least_wald_beyond(null_values[at], self.values[at])
                    p_values[at] = max(p_values[at], joint.distribution.wald_p_value(wald, moments.instrument_count))
        if self.inverted is not None:
            p_values = np.where(self.inverted.applies, self.inverted.p_values(null_values), p_values)
        return p_values

    @property
    def normal_scores(self) -> Floats:
        """The normal statistics that have the same signs and p-values."""
        return normal_scores(self.values, self.p_values)

    def intervals(self, level: float | None = None) -> Intervals:
        """Pointwise, by default at the fit's own level."""
        return self.intervals_within(t_critical_values(self.df, 1 - (self.level if level is None else level)))

    def intervals_within(self, critical_values: Floats) -> Intervals:
        """The smallest that hold every value whose |t| is within the `critical_values` `(terms, cells)`."""
        half_widths = critical_values * self.std_errors
        low, high = self.values - half_widths, self.values + half_widths
        if len(terms := np.flatnonzero(self.imposes_null)):
            by_way = []
            for way in self.influences:
                assert way.null_slopes is not None
                own, slopes = way.values[:, terms], way.null_slopes[:, terms]
                by_way.append(np.array([(own**2).sum(axis=0), (own * slopes).sum(axis=0), (slopes**2).sum(axis=0)]))
            ends = np.array([accepted_distances(sums, critical_values[terms]) for sums in candidates(by_way)])
            values = np.where(np.isnan(half_widths), np.nan, self.values)[terms]
            low[terms], high[terms] = values - ends[:, 1].max(axis=0), values - ends[:, 0].min(axis=0)
        if (joint := self.joint_test) is not None:
            levels = 1 - t_p_values(self.df, critical_values)
            for at, moments in joint.by_estimate().items():
                if np.isfinite(low[at]):
                    sets = moments.accepted(
                        joint.distribution.wald_critical_value(levels[at], moments.instrument_count)
                    )
                    low[at], high[at] = np.min(sets, initial=low[at]), np.max(sets, initial=high[at])
        if self.inverted is not None:
            inverted = self.inverted.ends(t_p_values(self.df, critical_values))
            low, high = np.where(self.inverted.applies, inverted, (low, high))
        return Intervals(low, high)

    # As frames

    def frame(self, values: Floats) -> pd.DataFrame:
        """`(terms, cells)`, labelled."""
        return pd.DataFrame(values, pd.Index(self.names, name="term"), self.cells.index, copy=True)

    def key_columns(self, terms: Sequence[int]) -> dict[str, list[Any]]:
        """The columns that name each estimate of some terms."""
        keys = self.cells.keys
        columns = {"term": [self.terms[term].name for term in terms for _ in keys]}
        for axis, name in enumerate(self.cells.names):
            columns[name] = [key[axis] for key in keys] * len(terms)
        return columns

    def tidy(self, terms: Sequence[int], intervals: Intervals | None = None) -> pd.DataFrame:
        """By default with the pointwise intervals."""
        low, high = intervals or self.intervals()
        columns = {
            "estimate": self.values,
            "std_error": self.std_errors,
            "statistic": self.statistics,
            "p_value": self.p_values,
            "conf_low": low,
            "conf_high": high,
            "df": np.where(np.isnan(self.std_errors), np.nan, self.df),
        }
        return pd.DataFrame(self.key_columns(terms) | {name: own[terms].ravel() for name, own in columns.items()})


def normal_scores(signs: Floats, p_values: Floats) -> Floats:
    from scipy.special import ndtri

    return np.copysign(ndtri(np.maximum(p_values / 2, np.finfo(float).tiny)), signs)
