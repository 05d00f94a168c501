"""Linear combinations of estimates across terms and quantiles, singly and jointly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from gqr import options
from gqr.arrays import Bools, Floats
from gqr.errors import InferenceWarning, NotApplicableError, OptionError, counted, warn
from gqr.formula.columns import Column
from gqr.inference.combinations import Origin, combine
from gqr.inference.estimates import Estimates
from gqr.inference.resampling.draws import Draws
from gqr.inference.small_sample import Hotelling, t_critical_values, t_p_values
from gqr.inference.uniform import Test, largest_score_test
from gqr.stage2.clusters import CANCELLED
from gqr.stage2.linear.basis import independent_columns

Weights = Mapping[tuple[Any, ...], float]
# Contrasts whose correlation matrix has an eigenvalue this small cannot be told apart.
SINGULAR = 1e-11
# A contrast follows from the others if this small a share of its weights is left after them.
IMPLIED = 1e-9
# And its value contradicts theirs if it is off by this share.
CONTRADICTS = 1e-8
LARGEST_T_DRAWS = Draws(10_000, seed=0)
_NO_VARIATION = (
    "it uses an estimate that has none, or its parts cancel exactly, or it adds other terms to one with several weak "
    "instruments. Use other quantiles or terms"
)


@dataclass(frozen=True, repr=False)
class Contrast:
    """One linear combination of estimates, as `Results.contrast` returns it.

    Attributes
    ----------
    estimate, std_error : float
    statistic, df, p_value : float
        The t-test against zero, and its degrees of freedom.
    conf_low, conf_high : float
        The confidence interval.

    Examples
    --------
    >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
    >>> round(fit.contrast({("treated", 0.9): 1, ("treated", 0.1): -1}).estimate, 1)
    -5.4
    """

    estimate: float
    std_error: float
    statistic: float
    p_value: float
    conf_low: float
    conf_high: float
    df: float

    def __repr__(self) -> str:
        return (
            f"{self.estimate:.4g} (standard error {self.std_error:.3g}), p = {self.p_value:.3g}, "
            f"interval [{self.conf_low:.4g}, {self.conf_high:.4g}]"
        )


class _Contrasts(NamedTuple):
    values: Floats  # (contrasts,)
    covariance: Floats  # NaN for a contrast that has no standard error
    weights: Floats  # (contrasts, estimates used), in units of those estimates' standard errors
    adjusted: Estimates | None = None  # under the default errors: a term for each contrast


def contrast(estimates: Estimates, weights: Weights, level: float, origin: Origin = None) -> Contrast:
    found = _evaluate(estimates, [weights], origin)
    estimate = found.values[0]
    std_error = np.sqrt(found.covariance[0, 0])
    if np.isnan(std_error):
        warn(InferenceWarning(f"The contrast has no standard error or p-value: {_NO_VARIATION}."))
    if found.adjusted is not None:
        (row,) = found.adjusted.tidy([0], found.adjusted.intervals(level)).to_dict("records")
        return Contrast(**{field.name: float(row[field.name]) for field in fields(Contrast)})
    df = np.array(estimates.null_distribution.df)
    half_width = t_critical_values(df, 1 - level) * std_error
    statistic = estimate / std_error
    return Contrast(
        estimate=float(estimate),
        std_error=float(std_error),
        statistic=float(statistic),
        p_value=float(t_p_values(df, statistic)),
        conf_low=float(estimate - half_width),
        conf_high=float(estimate + half_width),
        df=float(df),
    )


def wald(estimates: Estimates, contrasts: Sequence[Weights] | Weights, values: Any, origin: Origin = None) -> Test:
    contrasts = [contrasts] if isinstance(contrasts, Mapping) else contrasts
    if not isinstance(contrasts, list | tuple) or not contrasts:
        raise OptionError("wald() takes a list of contrasts, each as contrast() takes it.")
    null_values = _read_null_values(values, len(contrasts))
    found = _evaluate(estimates, contrasts, origin)
    has_error = np.isfinite(np.diagonal(found.covariance))
    if not has_error.any():
        raise NotApplicableError(f"No contrast can be tested, since each has no standard error: {_NO_VARIATION}.")
    kept = has_error.copy()
    kept[has_error] = _independent_restrictions(found.weights[has_error], null_values[has_error])
    count = int(kept.sum())
    null = counted(count, "linear restriction")
    if not has_error.all():
        null += f", leaving out {int((~has_error).sum())} with no standard error"
    if found.adjusted is not None:
        return _adjusted_wald(found.adjusted.flattened(np.flatnonzero(kept).tolist(), [0]), null_values[kept], null)

    statistic = _statistic((found.values - null_values)[kept], found.covariance[np.ix_(kept, kept)])
    if count >= estimates.cluster_count or statistic is None:
        raise NotApplicableError(
            f"The covariance of these {counted(len(contrasts), 'contrast')}, from "
            f"{counted(estimates.cluster_count, 'cluster')}, is singular. Test fewer, or use test()."
        )
    distribution = estimates.null_distribution
    p_value = distribution.wald_p_value(statistic, count)
    if distribution.is_normal:
        return Test(null, f"chi2({count})", statistic, p_value, count)
    return Test(null, f"F({count}, {distribution.df})", statistic / count, p_value, count)


def _adjusted_wald(contrasts: Estimates, null_values: Floats, null: str) -> Test:
    """Hotelling's test; or that of the largest t, if the clusters are too few to estimate the whole covariance."""
    count, nulls = len(null_values), null_values[:, None]
    distances = contrasts.under_null(nulls)
    statistic = _statistic(distances.values[:, 0], distances.covariance(range(count)))
    hotelling = Hotelling(float(contrasts.df.min()))
    has_weak_instruments = contrasts.needs_joint_test.any()
    if statistic is None or (count > 1 and (hotelling.eta(count) < 2 * count or has_weak_instruments)):
        return replace(largest_score_test(contrasts, nulls, "zero", null, LARGEST_T_DRAWS), df=count)
    p_value = hotelling.wald_p_value(statistic, count) if count > 1 else contrasts.p_values_at(nulls).item()
    distribution = f"F({count}, {hotelling.denominator_df(count):.1f})"
    return Test(null, distribution, hotelling.f_statistic(statistic, count), p_value, count)


def _statistic(distances: Floats, covariance: Floats) -> float | None:
    """None if the covariance is singular."""
    errors = np.sqrt(np.diagonal(covariance))
    correlation = covariance / np.outer(errors, errors)
    if np.linalg.eigvalsh(correlation)[0] < SINGULAR:
        return None
    return float(distances / errors @ np.linalg.solve(correlation, distances / errors))


def _read_null_values(values: Any, count: int) -> Floats:
    problem = f"values is one number, or one for each of the {counted(count, 'contrast')}."
    try:
        null_values = np.broadcast_to(np.asarray(values, np.float64), count)
    except (TypeError, ValueError):
        raise OptionError(problem) from None
    if not np.isfinite(null_values).all():
        raise OptionError(problem)
    return null_values


def _independent_restrictions(weights: Floats, null_values: Floats) -> Bools:
    """Which contrasts do not follow from earlier ones."""
    kept = independent_columns(weights.T, IMPLIED * np.linalg.norm(weights, axis=1)).kept
    implied = np.linalg.lstsq(weights[kept].T, weights.T)[0].T @ null_values[kept]
    tolerance = CONTRADICTS * np.abs(null_values).max()
    if kept.any() and not np.allclose(implied, null_values, rtol=CONTRADICTS, atol=tolerance):
        raise OptionError("Some contrasts follow from the others, and their values contradict them.")
    return kept


def _evaluate(estimates: Estimates, contrasts: Sequence[Weights], origin: Origin) -> _Contrasts:
    matrix = np.array([_read_weights(estimates, weights) for weights in contrasts])
    terms = np.flatnonzero(matrix.any(axis=(0, 2))).tolist()
    cells = np.flatnonzero(matrix.any(axis=(0, 1))).tolist()
    weights = matrix[:, terms][:, :, cells].reshape(len(matrix), -1)
    is_used = weights.any(axis=0)
    weights = weights[:, is_used]
    values = estimates.values[np.ix_(terms, cells)].ravel()[is_used]
    if np.isnan(values).any():
        raise NotApplicableError("The contrast uses a cell whose equations were not solved.")
    if estimates.is_adjusted:
        adjusted = _as_terms(estimates, matrix, origin)
        errors = np.nan_to_num(estimates.std_errors[np.ix_(terms, cells)].ravel()[is_used])
        return _Contrasts(adjusted.values[:, 0], np.diag(adjusted.std_errors[:, 0] ** 2), weights * errors, adjusted)
    covariance = estimates.covariance(terms, cells)[np.ix_(is_used, is_used)]
    errors = np.sqrt(np.diagonal(covariance))
    scaled_weights = weights * np.nan_to_num(errors)
    of_contrasts = weights @ np.nan_to_num(covariance) @ weights.T
    cancels = np.diagonal(of_contrasts) <= (CANCELLED * np.abs(scaled_weights).sum(axis=1)) ** 2
    has_no_error = cancels | weights[:, np.isnan(errors)].any(axis=1)
    of_contrasts[has_no_error] = of_contrasts[:, has_no_error] = np.nan
    return _Contrasts(weights @ values, of_contrasts, scaled_weights)


def _as_terms(estimates: Estimates, matrix: Floats, origin: Origin) -> Estimates:
    """Of contrasts `(contrasts, terms, cells)`. One that combines terms alike in all its cells has a v of its own."""
    from scipy.linalg import block_diag

    combinations, over_cells = [], []
    for weights in matrix:
        term, cell = np.unravel_index(np.abs(weights).argmax(), weights.shape)
        combination = weights[:, cell] / weights[term, cell]
        if np.allclose(np.outer(combination, weights[term]), weights, rtol=IMPLIED, atol=0):
            combinations.append(combination[None])
            over_cells.append(weights[term])
        else:
            is_used = weights.any(axis=1)
            combinations.append(np.eye(len(weights))[is_used])
            over_cells.append(weights[is_used].ravel())
    distinct, positions = np.unique(np.vstack(combinations), axis=0, return_inverse=True)
    combined = combine(estimates, distinct, ["contrast"] * len(distinct), origin)
    by_cell = block_diag(*over_cells).reshape(len(matrix), len(positions), -1)
    cells = np.flatnonzero(matrix.any(axis=(0, 1))).tolist()
    on_distinct = np.eye(len(distinct))[positions.ravel()].T @ by_cell[:, :, cells]
    flat = combined.flattened(range(len(distinct)), cells)
    return flat.linear_map(on_distinct.reshape(len(matrix), -1), [Column.plain("contrast", "derived")] * len(matrix))


def _read_weights(estimates: Estimates, weights: Weights) -> Floats:
    """One contrast as `(terms, cells)`."""
    axes = estimates.cells.axes
    shape = f"(term, {', '.join(axis.words for axis in axes)})"
    example = repr((estimates.terms[-1].name, *estimates.cells.keys[-1]))
    if not isinstance(weights, Mapping) or not weights:
        raise OptionError(f"A contrast maps each {shape} to its weight, as in {{{example}: 1}}, not {weights!r}.")
    matrix = np.zeros(estimates.values.shape)
    for key, weight in weights.items():
        if not isinstance(key, tuple) or len(key) != 1 + len(axes):
            raise OptionError(f"A contrast's keys are {shape}, such as {example}, not {key!r}.")
        if not options.is_number(weight) and not isinstance(weight, bool):
            raise OptionError(f"The weight of {key!r} must be a number, not {weight!r}.")
        matrix[estimates.find_one(key[0]), estimates.cells.find(*key[1:])] += weight
    if not matrix.any():
        raise OptionError("A contrast's weights are all zero.")
    return matrix
