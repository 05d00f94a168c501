"""The ways to fit every group. An estimator names those that it needs, and finds their results in the summaries."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.errors import ConvergenceError
from gqr.stage1.bandwidths import Smoothing
from gqr.stage1.coefficients import has_rank
from gqr.stage1.parts import Parts
from gqr.stage1.regressions import Regressions
from gqr.threads import ThreadOptions

# By fitter, `(groups, quantiles, p)` or `(groups, quantiles, p, p)`.
Fits = Mapping["Fitter", Floats]


@dataclass(frozen=True)
class Fitter(ABC):
    """One kind of result for every group. Equal fitters are run once, however many estimators ask for them."""

    @property
    def is_by_quantile(self) -> bool:
        """If not, its results have one entry that serves all quantiles."""
        return True

    @property
    def needs(self) -> tuple["Fitter", ...]:
        """The fitters whose results it starts from."""
        return ()

    @property
    def at_mean(self) -> "Fitter | None":
        """What takes its place where the mean stands beside quantiles. None leaves NaN there."""
        return self

    @abstractmethod
    def fit(self, regressions: Regressions, earlier: Fits) -> Fits:
        """Its own results, and any others that come of the same work."""

    def fit_together(self, parts: Parts[Regressions], threads: ThreadOptions) -> Fits:
        """The same for the groups of all parts in turn, if each result needs all their rows. Otherwise nothing."""
        return {}


@dataclass(frozen=True)
class FirstStageFitter(Fitter):
    """A first stage that the user can choose. A group's fit is held as Bβ̂, and starts with its mean fitted value."""

    corrects_bias: ClassVar[bool] = False
    instruments_slopes: ClassVar[bool] = False  # those of the endogenous columns that vary within groups

    @property
    def shares_slopes(self) -> bool:
        """If so, a group's fit depends on all other groups."""
        return False

    @property
    def uncorrected(self) -> "FirstStageFitter":
        return self

    @property
    def description(self) -> str | None:
        """For summaries and tables; None for the papers' own."""
        return None

    def bases(self, r_factors: Floats) -> Floats:
        """Each group's B `(groups, p, p)`, from its R."""
        return r_factors

    def ranks(self, r_factors: Floats) -> Ints:
        """How many coefficients of its own each group has."""
        return has_rank(r_factors).sum(axis=1)


@dataclass(frozen=True)
class Exact(FirstStageFitter):
    """Each group's own quantile regression."""

    def fit(self, regressions: Regressions, earlier: Fits) -> Fits:
        return {self: regressions.of_means() if regressions.are_of_mean else regressions.exact()}


EXACT = Exact()


@dataclass(frozen=True)
class Smoothed(Fitter):
    """Each group's convolution-smoothed quantile regression."""

    smoothing: Smoothing

    @property
    def needs(self) -> tuple[Fitter, ...]:
        return (EXACT,)

    @property
    def at_mean(self) -> Fitter:
        return EXACT

    def fit(self, regressions: Regressions, earlier: Fits) -> Fits:
        fits, _ = regressions.smoothed(earlier[EXACT], self.smoothing)
        failed = np.isnan(fits[:, :, 0])
        if failed.any():
            group, position = np.argwhere(failed)[0]
            raise ConvergenceError(
                f"The smoothed fit did not converge at the {regressions.quantiles[position]:g} quantile of "
                f'{regressions.describe_group(group)}. Try a wider bandwidth, or bandwidth="auto".'
            )
        return {self: fits}


@dataclass(frozen=True)
class PowellVariances(Fitter):
    """The variance of each group's exact fit."""

    @property
    def needs(self) -> tuple[Fitter, ...]:
        return (EXACT,)

    @property
    def at_mean(self) -> None:
        return None

    def fit(self, regressions: Regressions, earlier: Fits) -> Fits:
        return {self: regressions.variances(earlier[EXACT])}


VARIANCES = PowellVariances()


def with_needs(fitters: Iterable[Fitter]) -> list[Fitter]:
    """These and all that they need, each after its own needs."""
    return list(dict.fromkeys(each for fitter in fitters for each in (*with_needs(fitter.needs), fitter)))


def run_fitters(fitters: Iterable[Fitter], regressions: Regressions, known: Fits) -> dict[Fitter, Floats]:
    """What is `known` already, and the results of the fitters and of all that they need."""
    if regressions.has_mean_too:
        return _with_mean(fitters, replace(regressions, has_mean_too=False), known)
    fits = dict(known)
    for fitter in fitters:
        if fitter not in fits:
            fits = run_fitters(fitter.needs, regressions, fits)
            fits |= fitter.fit(regressions, fits)
    return fits


def _with_mean(fitters: Iterable[Fitter], regressions: Regressions, known: Fits) -> dict[Fitter, Floats]:
    """The results at the quantiles, and after them those of the mean."""
    at_quantiles = run_fitters(fitters, regressions, at_positions(known, slice(-1)))
    stand_ins = filter(None, (fitter.at_mean for fitter in at_quantiles))
    means = run_fitters(stand_ins, replace(regressions, quantiles=np.empty(0)), at_positions(known, slice(-1, None)))
    joined = {}
    for fitter, fits in at_quantiles.items():
        mean = np.full_like(fits[:, :1], np.nan) if fitter.at_mean is None else means[fitter.at_mean]
        joined[fitter] = np.concatenate([fits, mean], axis=1) if fitter.is_by_quantile else fits
    return joined


def at_positions(fits: Fits, positions: slice | list[int]) -> dict[Fitter, Floats]:
    """At some of the quantiles."""
    return {fitter: values[:, positions] if fitter.is_by_quantile else values for fitter, values in fits.items()}
