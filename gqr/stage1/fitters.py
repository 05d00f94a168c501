"""The ways to fit every group. An estimator names those that it needs, and finds their results in the summaries."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from gqr.arrays import Floats
from gqr.errors import ConvergenceError
from gqr.stage1.bandwidths import Smoothing
from gqr.stage1.regressions import Regressions


@dataclass(frozen=True)
class Fitter(ABC):
    """One kind of first stage. Equal fitters are run once, however many estimators ask for them."""

    @property
    def needs(self) -> tuple["Fitter", ...]:
        """The fitters whose results it starts from."""
        return ()

    @abstractmethod
    def fit(self, regressions: Regressions, earlier: Mapping["Fitter", Floats]) -> Floats:
        """`(groups, quantiles, p)`, or `(groups, quantiles, p, p)`, in each group's orthonormal columns."""


@dataclass(frozen=True)
class Exact(Fitter):
    """Each group's own quantile regression."""

    def fit(self, regressions: Regressions, earlier: Mapping[Fitter, Floats]) -> Floats:
        return regressions.exact()


EXACT = Exact()


@dataclass(frozen=True)
class Smoothed(Fitter):
    """Each group's convolution-smoothed quantile regression."""

    smoothing: Smoothing

    @property
    def needs(self) -> tuple[Fitter, ...]:
        return (EXACT,)

    def fit(self, regressions: Regressions, earlier: Mapping[Fitter, Floats]) -> Floats:
        fits, _ = regressions.smoothed(earlier[EXACT], self.smoothing)
        failed = np.isnan(fits[:, :, 0])
        if failed.any():
            group, position = np.argwhere(failed)[0]
            raise ConvergenceError(
                f"The smoothed fit did not converge at the {regressions.quantiles[position]:g} quantile of "
                f'{regressions.describe_group(group)}. Try a wider bandwidth, or bandwidth="auto".'
            )
        return fits


@dataclass(frozen=True)
class PowellVariances(Fitter):
    """The variance of each group's exact fit."""

    @property
    def needs(self) -> tuple[Fitter, ...]:
        return (EXACT,)

    def fit(self, regressions: Regressions, earlier: Mapping[Fitter, Floats]) -> Floats:
        return regressions.variances(earlier[EXACT])


VARIANCES = PowellVariances()


def run_fitters(
    fitters: Iterable[Fitter], regressions: Regressions, known: Mapping[Fitter, Floats]
) -> dict[Fitter, Floats]:
    """What is `known` already, and the results of the fitters and of all that they need."""
    fits = dict(known)
    for fitter in fitters:
        if fitter not in fits:
            fits = run_fitters(fitter.needs, regressions, fits)
            fits[fitter] = fitter.fit(regressions, fits)
    return fits
