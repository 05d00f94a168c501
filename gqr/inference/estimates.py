"""The record that all inference works on: estimates, and each cluster's influence on them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Bools, Floats
from gqr.errors import InferenceWarning, OptionError, listing, nearest, warn
from gqr.formula.columns import Column
from gqr.formula.selection import select
from gqr.inference.covariance import SIGNS, cross_product, psd_correction, with_valid_correlations
from gqr.inference.influences import Influences, stack_draws, stack_influences, union_of_labels
from gqr.inference.resampling.draws import Draws
from gqr.inference.small_sample import NullDistribution, SmallSample
from gqr.stage2.cells import Cells
from gqr.stage2.clusters import CANCELLED, ClusterLabels
from gqr.stage2.rounding import DOUBLE_ROUNDING

Terms = str | Iterable[str] | None


@dataclass(frozen=True)
class Resampling:
    """A bootstrap's draws, and the clusters that they reweighted."""

    draws: Draws
    labels: ClusterLabels
    cluster_count: int
    is_needed: bool  # whether the estimator has no influences of its own

    def joined_with(self, other: "Resampling") -> "Resampling":
        labels, positions = union_of_labels([self.labels, other.labels])
        return Resampling(self.draws, labels, 1 + int(np.concatenate(positions).max()), is_needed=True)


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

        def mapped(values: Floats) -> Floats:
            # Term by term, so that a NaN reaches only the combinations that use it.
            return np.stack([row[row != 0] @ values[..., row != 0, :] for row in weights], axis=-2)

        def is_rounding(result: Floats, parts: Floats, tolerance: float) -> Bools:
            return np.abs(result) <= tolerance * (np.abs(weights) @ np.nan_to_num(np.abs(parts)))

        influences = [replace(way, values=mapped(way.values)) for way in self.influences]
        cancels = np.ones((len(terms), len(self.cells)), bool)
        for new, old in zip(influences, self.influences, strict=True):
            cancels &= is_rounding(np.sqrt(new.variances), np.sqrt(old.variances), CANCELLED)
        values = mapped(self.values)
        for way in influences:
            way.values[:, cancels] = np.nan
        has_no_error = np.isnan(influences[0].variances)
        values[has_no_error & is_rounding(values, self.values, DOUBLE_ROUNDING)] = 0.0
        return replace(
            self, terms=tuple(terms), values=values, influences=tuple(influences), inherited_psd_corrections=None
        )

    def at_cells(self, cells: Cells) -> "Estimates":
        positions = [self.cells.find(*key) for key in cells.keys]
        return replace(
            self,
            cells=cells,
            values=self.values[:, positions],
            influences=tuple(replace(way, values=way.values[:, :, positions]) for way in self.influences),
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
        both = replace(self, terms=self.terms + other.terms, values=values, inherited_psd_corrections=None)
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
        return int(self.psd_corrections.any(axis=(1, 2)).sum()) if self.is_two_way else 0

    @cached_property
    def std_errors(self) -> Floats:
        by_way = [way.variances for way in self.influences]
        if not self.is_two_way:
            return np.sqrt(by_way[0])
        variances = np.tensordot(SIGNS, by_way, axes=1) + np.diagonal(self.psd_corrections, axis1=1, axis2=2).T
        # A correction can leave nothing of a variance, which is no evidence that the estimate is exact.
        return np.sqrt(np.where(variances > CANCELLED**2 * sum(by_way), variances, np.nan))

    @cached_property
    def statistics(self) -> Floats:
        return self.values / self.std_errors

    @cached_property
    def p_values(self) -> Floats:
        return self.null_distribution.p_values(self.statistics)

    def covariance(self, terms: Sequence[int], cells: Sequence[int] | None = None) -> Floats:
        """Over some terms and some cells, by default all. The cells run fastest."""
        cells = range(len(self.cells)) if cells is None else cells
        limits.check_memory(4.0 * (len(terms) * len(cells)) ** 2, "This covariance", "Name fewer terms.")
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

    def tidy(self, terms: Sequence[int], critical_value: float) -> pd.DataFrame:
        values = self.values[terms].ravel()
        errors = self.std_errors[terms].ravel()
        return pd.DataFrame(
            {
                **self.key_columns(terms),
                "estimate": values,
                "std_error": errors,
                "statistic": self.statistics[terms].ravel(),
                "p_value": self.p_values[terms].ravel(),
                "conf_low": values - critical_value * errors,
                "conf_high": values + critical_value * errors,
            }
        )
