"""Linear combinations of estimates across terms and quantiles, singly and jointly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from gqr.arrays import Floats
from gqr.errors import NotApplicableError, OptionError, counted
from gqr.inference.estimates import Estimates
from gqr.stage2.basis import independent

Weights = Mapping[tuple[Any, ...], float]
# Contrasts whose correlation matrix has an eigenvalue this small cannot be told apart.
SINGULAR = 1e-11


@dataclass(frozen=True)
class Contrast:
    """One linear combination of estimates, with its test against zero."""

    estimate: float
    std_error: float
    statistic: float
    p_value: float
    conf_low: float
    conf_high: float

    def __str__(self) -> str:
        return (
            f"{self.estimate:.4g} (standard error {self.std_error:.3g}), p = {self.p_value:.3g}, "
            f"interval [{self.conf_low:.4g}, {self.conf_high:.4g}]"
        )


@dataclass(frozen=True)
class Test:
    """The outcome of a test. `df` counts the restrictions of a Wald test."""

    __test__ = False  # Tells pytest that this is no test of its own.

    null: str
    distribution: str
    statistic: float
    p_value: float
    df: int | None = None

    def __str__(self) -> str:
        return f"H0: {self.null}. {self.distribution} = {self.statistic:.3f}, p = {self.p_value:.3g}"


def _combine(estimates: Estimates, contrasts: Sequence[Weights]) -> tuple[Floats, Floats, Floats]:
    """The contrasts' values and covariance, and their weights in units of the standard errors."""
    form = '("d", 0.9, 0.5)' if estimates.group_quantiles else '("d", 0.9)'
    shape = "(term, quantile, group quantile)" if estimates.group_quantiles else "(term, quantile)"
    matrix = np.zeros((len(contrasts), *estimates.values.shape))
    for line, weights in zip(matrix, contrasts, strict=True):
        if not isinstance(weights, Mapping) or not weights:
            raise OptionError(f"A contrast maps each {shape} to its weight, as in {{{form}: 1}}, not {weights!r}.")
        for key, weight in weights.items():
            if not isinstance(key, tuple) or len(key) != 2 + bool(estimates.group_quantiles):
                raise OptionError(f"A contrast's keys are {shape}, such as {form}, not {key!r}.")
            if not isinstance(weight, Real) or not np.isfinite(float(weight)):
                raise OptionError(f"The weight of {key!r} must be a number, not {weight!r}.")
            rows = estimates.find([key[0]])
            if len(rows) > 1:
                raise OptionError(f"{key[0]!r} has several columns. Name one, such as {estimates.terms[rows[0]]!r}.")
            line[rows[0], estimates.find_cell(*key[1:])] += weight
    if not matrix.any(axis=(1, 2)).all():
        raise OptionError("A contrast's weights are all zero.")
    rows = np.flatnonzero(matrix.any(axis=(0, 2))).tolist()
    flat = matrix[:, rows].reshape(len(matrix), -1)
    used = np.flatnonzero(flat.any(axis=0))
    flat, values = flat[:, used], estimates.values[rows].ravel()[used]
    if np.isnan(values).any():
        raise NotApplicableError("The contrast uses a cell whose equations were not solved.")
    covariance = estimates.covariance(rows)[np.ix_(used, used)]
    return flat @ values, flat @ covariance @ flat.T, flat * np.sqrt(np.diagonal(covariance))


def contrast(estimates: Estimates, weights: Weights, level: float) -> Contrast:
    values, covariance, _ = _combine(estimates, [weights])
    value, error, reference = values[0], np.sqrt(max(covariance[0, 0], 0.0)), estimates.reference
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic, half = value / error, reference.critical(level) * error
    return Contrast(*map(float, (value, error, statistic, reference.p_values(statistic), value - half, value + half)))


def wald(estimates: Estimates, contrasts: Sequence[Weights] | Weights, values: Any) -> Test:
    contrasts = [contrasts] if isinstance(contrasts, Mapping) else contrasts
    if not isinstance(contrasts, list | tuple) or not contrasts:
        raise OptionError("wald() takes a list of contrasts, each as contrast() takes it.")
    try:
        nulls = np.broadcast_to(np.asarray(values, np.float64), len(contrasts))
    except (TypeError, ValueError):
        nulls = np.array([np.nan])
    if not np.isfinite(nulls).all():
        raise OptionError(f"values is one number, or one for each of the {counted(len(contrasts), 'contrast')}.")
    found, covariance, weights = _combine(estimates, contrasts)
    kept, _, _ = independent(weights.T, 1e-9 * np.linalg.norm(weights, axis=1))  # Others follow from these.
    implied = np.linalg.lstsq(weights[kept].T, weights.T)[0].T @ nulls[kept]
    if kept.any() and not np.allclose(implied, nulls, rtol=1e-8, atol=1e-8 * np.abs(nulls).max()):
        raise OptionError("Some contrasts follow from the others, and their values contradict them.")
    gaps, covariance, count = (found - nulls)[kept], covariance[np.ix_(kept, kept)], int(kept.sum())
    sizes, reference = np.sqrt(np.maximum(np.diagonal(covariance), 0)), estimates.reference
    if (
        not count
        or not sizes.all()
        or count >= reference.clusters
        or np.linalg.eigvalsh(covariance / np.outer(sizes, sizes))[0] < SINGULAR
    ):
        raise NotApplicableError(
            f"The covariance of these {counted(len(contrasts), 'contrast')}, from "
            f"{counted(reference.clusters, 'cluster')}, is singular. Test fewer, or use test()."
        )
    statistic = float(gaps / sizes @ np.linalg.solve(covariance / np.outer(sizes, sizes), gaps / sizes))
    null, p_value = f"{counted(count, 'linear restriction')}", reference.wald_p_value(statistic, count)
    if reference.small_sample:
        return Test(null, f"F({count}, {reference.clusters - 1})", statistic / count, p_value, count)
    return Test(null, f"chi2({count})", statistic, p_value, count)
