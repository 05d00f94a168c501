"""Which quantities of the population the user asked for."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

from gqr import options
from gqr.errors import OptionError
from gqr.estimators.population.functionals import Distribution, Statistic
from gqr.expressions.variables import label

GAP = "gap"
GINI = "gini"
_OF_ONE_DISTRIBUTION: dict[str, Callable[[Distribution], Statistic]] = {
    "mean": Distribution.mean,
    GINI: Distribution.gini,
    "within": Distribution.variance_within,
    "between": Distribution.variance_between,
}
STATISTICS = ("mean", GAP, GINI, "within", "between")


@dataclass(frozen=True, kw_only=True)
class Quantities:
    quantiles: tuple[float, ...]
    thresholds: tuple[float, ...]
    statistics: tuple[str, ...]
    are_default: bool  # the user named no statistics
    rounded_to: float  # zero if the outcome is not rounded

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

    @property
    def quantile_names(self) -> list[str]:
        return [f"quantile::{label(quantile)}" for quantile in self.quantiles]

    @property
    def statistic_names(self) -> list[str]:
        return [*self.statistics, *(f"below::{label(threshold)}" for threshold in self.thresholds)]

    def of(self, distribution: Distribution) -> Iterator[tuple[str, Statistic]]:
        """All but the gap, which is made of two quantiles. They come one at a time, since each holds whole columns."""
        for name, quantile in zip(self.quantile_names, self.quantiles, strict=True):
            yield name, distribution.quantile(quantile)
        for name in self.statistics:
            if name != GAP:
                yield name, _OF_ONE_DISTRIBUTION[name](distribution)
        for name, threshold in zip(self.statistic_names[len(self.statistics) :], self.thresholds, strict=True):
            yield name, distribution.share_below(threshold)
