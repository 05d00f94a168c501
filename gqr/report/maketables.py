"""The attributes through which maketables.ETable reads a fit."""

from typing import Any

import pandas as pd

from gqr.report.intervals import pointwise_intervals
from gqr.report.record import Fit
from gqr.stage2.cells import Cells


def _name_cell(cells: Cells, key: tuple[Any, ...]) -> str:
    return ", ".join(f"{axis.words} {value}" for axis, value in zip(cells.axes, key, strict=True))


class MaketablesPlugIn:
    _fit: Fit

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        """A fit at one quantile keeps its terms' names, so that they line up with other packages'."""
        estimates = self._fit.estimates
        names = estimates.names
        if len(estimates.cells.axes) > 1 or len(estimates.cells) > 1:
            names = [
                f"{term} ({_name_cell(estimates.cells, key)})"
                for term in estimates.names
                for key in estimates.cells.keys
            ]
        low, high = pointwise_intervals(estimates, 0.95).reshape(-1, 2).T
        columns = {
            "b": estimates.values.ravel(),
            "se": estimates.std_errors.ravel(),
            "t": estimates.statistics.ravel(),
            "p": estimates.p_values.ravel(),
            "ci95l": low,
            "ci95u": high,
        }
        return pd.DataFrame(columns, pd.Index(names, name="Coefficient"))

    def __maketables_stat__(self, key: str) -> Any:
        fit = self._fit
        quantiles = fit.estimates.cells.quantiles
        return {
            "N": fit.row_counts[0] if len(fit.samples) == 1 else None,
            "n_groups": fit.group_counts[0] if len(fit.samples) == 1 else None,
            "n_clusters": min(fit.estimates.cluster_counts),
            "quantile": str(quantiles[0]) if len(quantiles) == 1 else None,
            "se_type": f"by: {self.__maketables_vcov_info__['clustervar']}",
        }.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._fit.specification.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join("^".join(effect.keys) for effect in self._fit.specification.absorbed) or None

    @property
    def __maketables_var_labels__(self) -> dict[str, str] | None:
        return dict(self._fit.labels) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        specification = self._fit.specification
        return {
            "vcov_type": "CRV",
            "clustervar": "+".join(specification.cluster) or "^".join(specification.group) or "row",
        }

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        place = self._fit.estimates.cells.names[0].capitalize()
        return {"n_groups": "Groups", "n_clusters": "Clusters", "quantile": place}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        has_one_quantile = len(self._fit.estimates.cells.quantiles) == 1
        return ["quantile", "N", "n_groups"] if has_one_quantile else ["N", "n_groups"]
