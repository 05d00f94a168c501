"""Which quantities of the population the user asked for."""

from dataclasses import dataclass, replace
from typing import Any, Self

from gqr import options
from gqr.errors import OptionError
from gqr.expressions.variables import label

GAP = "gap"
GINI = "gini"
VARIANCES = ("within", "between")
STATISTICS = ("mean", GAP, GINI, *VARIANCES)


@dataclass(frozen=True, kw_only=True)
class Quantities:
    quantiles: tuple[float, ...]
    thresholds: tuple[float, ...]
    statistics: tuple[str, ...]
    are_default: bool  # the user named no statistics
    rounded_to: float  # zero if the user gave none

    @classmethod
    def read(cls, *, quantiles: Any, below: Any, statistics: Any, rounded_to: Any) -> Self:
        chosen = options.read_quantiles(quantiles)
        are_default = statistics is None
        if are_default:
            statistics = [name for name in STATISTICS if name != GAP or len(chosen) > 1]
        names = [options.read_choice(name, "A statistic", STATISTICS) for name in options.as_list(statistics)]
        if GAP in names and len(chosen) < 2:
            raise OptionError('"gap" is the highest quantile asked for less the lowest, so it needs two quantiles.')
        thresholds = [] if below is None else options.as_list(below)
        if not names and not thresholds:
            raise OptionError('Ask for at least one statistic, such as "mean", or for a threshold in below=.')
        return cls(
            quantiles=chosen,
            thresholds=tuple(dict.fromkeys(options.read_number(value, "A threshold in below") for value in thresholds)),
            statistics=tuple(dict.fromkeys(names)),
            are_default=are_default,
            rounded_to=0.0 if rounded_to is None else options.read_number(rounded_to, "rounded_to", positive=True),
        )

    def without(self, *names: str) -> Self:
        return replace(self, statistics=tuple(name for name in self.statistics if name not in names))

    @property
    def quantile_names(self) -> list[str]:
        return [f"quantile::{label(quantile)}" for quantile in self.quantiles]

    @property
    def threshold_names(self) -> list[str]:
        return [f"below::{label(threshold)}" for threshold in self.thresholds]

    @property
    def statistic_names(self) -> list[str]:
        return [*self.statistics, *self.threshold_names]
