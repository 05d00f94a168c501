"""The record that all inference works on: estimates, and each cluster's influence on them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gqr import limits
from gqr.arrays import Floats
from gqr.errors import InferenceWarning, OptionError, listing, nearest, warn
from gqr.inference.covariance import cross_product, repaired, shortfall
from gqr.inference.reference import Reference
from gqr.stage1.summaries import Quantile

Terms = str | Iterable[str] | None


def find_quantile(wanted: Any, known: Sequence[Quantile], what: str = "quantile") -> int:
    for position, quantile in enumerate(known):
        if isinstance(wanted, str) and isinstance(quantile, str) and wanted == quantile:
            return position
        if isinstance(wanted, Real) and not isinstance(quantile, str) and abs(float(wanted) - quantile) < 1e-9:
            return position
    raise OptionError(f"The fit has no {what} {wanted!r}. It has {listing(known, 20)}.")


@dataclass(frozen=True)
class Estimates:
    """A *cell* is a quantile; for Chen, a quantile and a group quantile, the latter running fastest."""

    terms: tuple[str, ...]
    quantiles: tuple[Quantile, ...]
    group_quantiles: tuple[float, ...]  # empty except for Chen
    values: Floats  # (terms, cells)
    influences: tuple[Floats, ...]  # (clusters, terms, cells) for each way of clustering, with the correction in them
    reference: Reference
    level: float

    @property
    def cells(self) -> pd.Index:
        if self.group_quantiles:
            return pd.MultiIndex.from_product(
                [self.quantiles, self.group_quantiles], names=["quantile", "group_quantile"]
            )
        return pd.Index(self.quantiles, name="quantile")

    def frame(self, values: Floats) -> pd.DataFrame:
        return pd.DataFrame(values, pd.Index(self.terms, name="term"), self.cells, copy=True)

    def labels(self, rows: Sequence[int]) -> dict[str, Any]:
        """The columns that name each estimate of some terms."""
        count, across = self.values.shape[1], len(self.group_quantiles) or 1
        labels = {
            "term": [self.terms[row] for row in rows for _ in range(count)],
            "quantile": [quantile for quantile in self.quantiles for _ in range(across)] * len(rows),
        }
        return labels | (
            {"group_quantile": self.group_quantiles * (len(rows) * count // across)} if self.group_quantiles else {}
        )

    def find(self, terms: Terms) -> list[int]:
        if terms is None:
            return list(range(len(self.terms)))
        names = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
        rows = []
        for name in names:
            # An i() variable stands for all of its dummies.
            found = [k for k, term in enumerate(self.terms) if term == name]
            found = found or [k for k, term in enumerate(self.terms) if term.startswith(f"{name}::")]
            if not found:
                raise OptionError(f"The fit has no term {name!r}. {nearest(name, self.terms)}")
            rows += found
        if not rows:
            raise OptionError("Name at least one term.")
        return list(dict.fromkeys(rows))

    def find_cell(self, quantile: Any, group_quantile: Any = None) -> int:
        position = find_quantile(quantile, self.quantiles)
        if not self.group_quantiles:
            return position
        return position * len(self.group_quantiles) + find_quantile(
            group_quantile, self.group_quantiles, "group quantile"
        )

    @cached_property
    def _blocks(self) -> list[tuple[Floats, bool]]:
        """Under two-way clustering, each cell's covariance of the terms, and whether it was repaired."""
        return [repaired([part[:, :, cell] for part in self.influences]) for cell in range(self.values.shape[1])]

    @property
    def repaired_cells(self) -> int:
        return sum(was for _, was in self._blocks) if len(self.influences) > 1 else 0

    @cached_property
    def std_errors(self) -> Floats:
        if len(self.influences) == 1:
            return np.sqrt(np.einsum("ckt,ckt->kt", self.influences[0], self.influences[0]))
        return np.sqrt(np.maximum([np.diagonal(block) for block, _ in self._blocks], 0)).T

    @cached_property
    def statistics(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.values / self.std_errors

    @cached_property
    def p_values(self) -> Floats:
        return self.reference.p_values(self.statistics)

    def covariance(self, rows: Sequence[int]) -> Floats:
        """Over some terms and all cells, the cells running fastest."""
        cells = self.values.shape[1]
        limits.check_memory(4.0 * (len(rows) * cells) ** 2, "This covariance", "Name fewer terms.")
        joint = cross_product([part[:, rows].reshape(len(part), -1) for part in self.influences])
        if len(self.influences) == 1:
            return joint
        for cell, (block, _) in enumerate(self._blocks):
            joint[cell::cells, cell::cells] = block[np.ix_(rows, rows)]
        sizes = self.std_errors[rows].ravel()
        if (addition := shortfall(joint, sizes)) is None:
            return joint
        warn(
            InferenceWarning(
                "The two-way covariance across quantiles is not positive semi-definite. Its negative eigenvalues "
                "are set to zero, and the standard errors kept."
            )
        )
        joint += addition
        shrink = np.divide(sizes, np.sqrt(np.abs(np.diagonal(joint))), out=np.zeros(len(sizes)), where=sizes > 0)
        return joint * np.outer(shrink, shrink)

    def tidy(self, rows: Sequence[int], critical: float) -> pd.DataFrame:
        values, errors = self.values[rows].ravel(), self.std_errors[rows].ravel()
        return pd.DataFrame(
            {
                **self.labels(rows),
                "estimate": values,
                "std_error": errors,
                "statistic": self.statistics[rows].ravel(),
                "p_value": self.p_values[rows].ravel(),
                "conf_low": values - critical * errors,
                "conf_high": values + critical * errors,
            }
        )
