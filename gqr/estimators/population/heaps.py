"""The values that many rows share: from rounding, which is everywhere, or a mass point, which stands alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gqr.arrays import Floats
from gqr.estimators.population.functionals import Distribution
from gqr.estimators.population.quantities import Quantities

# Fewer rows with one value are a coincidence.
FEWEST_ROWS = 5
# A mass point holds this share of the population at least.
LEAST_MASS = 0.02
# Rounding gives neighbouring heaps whose shares differ by less than this factor.
ALIKE = 3.0


@dataclass(frozen=True, kw_only=True)
class Heaps:
    """What the warnings need of the observed outcomes."""

    mass_points: dict[float, float]  # their shares, by value
    steps: Floats  # the distance between heaps near each quantile and then each threshold; zero if there are none
    jumps: Floats  # by which that rounding moves a quantile: less than the step where only some rows were rounded

    @classmethod
    def of(cls, observed: Distribution, wanted: Quantities) -> Self:
        heaps = _AllHeaps.of(observed)
        points = [*map(observed.plain_quantile, wanted.quantiles), *wanted.thresholds]
        steps, jumps = np.transpose([heaps.rounding_at(point) for point in points])
        return cls(mass_points=heaps.mass_points, steps=steps, jumps=jumps)


@dataclass(frozen=True)
class _AllHeaps:
    distribution: Distribution
    values: Floats  # rising
    shares: Floats

    @classmethod
    def of(cls, distribution: Distribution) -> Self:
        values = distribution.repeated_values(FEWEST_ROWS)
        return cls(distribution, values, distribution.shares_between(values, values))

    @cached_property
    def mass_points(self) -> dict[float, float]:
        """The large heaps that have none like them within a standard deviation, such as a zero or a top code."""
        return {
            float(self.values[heap]): float(self.shares[heap])
            for heap in np.flatnonzero(self.shares >= LEAST_MASS).tolist()
            if self._step(heap) > self.distribution.standard_deviation
        }

    def rounding_at(self, value: float) -> tuple[float, float]:
        """The step and the jump. Heaps that lie over a standard deviation apart do not come from rounding."""
        if not len(self.values):
            return 0.0, 0.0
        heap = int(np.abs(self.values - value).argmin())
        centre, step = self.values[heap], self._step(heap)
        if step > self.distribution.standard_deviation or abs(value - centre) > step:
            return 0.0, 0.0
        around = self.distribution.shares_between(centre - step / 2, centre + step / 2)
        return step, float(step * self.shares[heap] / around)

    def _step(self, heap: int) -> float:
        """The distance to the nearest other heap that is not much smaller."""
        is_rival = ALIKE * self.shares > self.shares[heap]
        is_rival[heap] = False
        return float(np.abs(self.values[is_rival] - self.values[heap]).min(initial=np.inf))
