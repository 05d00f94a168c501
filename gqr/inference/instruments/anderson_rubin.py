"""Anderson-Rubin confidence sets, whose level holds however weak the instruments are."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gqr.errors import InferenceWarning, NotApplicableError, counted, listing, warn
from gqr.formula.columns import Column
from gqr.inference.covariance import psd_correction
from gqr.inference.estimates import Estimates
from gqr.inference.instruments.acceptance import Interval, JointTest, ReducedFormMoments
from gqr.inference.instruments.reduced_form import ReducedForm, reduced_form
from gqr.inference.instruments.strength import instrument_strength
from gqr.inference.instruments.weak_terms import least_f, with_effective_f
from gqr.inference.small_sample import Hotelling, NullDistribution, SmallSample
from gqr.stage2.linear.iv import LinearStage
from gqr.stage2.linear.system import System
from gqr.stage2.solution import Solution

# The last says whether a two-way covariance had to be repaired.
_AtQuantile = tuple[ReducedFormMoments, NullDistribution | Hotelling, bool]


def anderson_rubin(solution: Solution, estimates: Estimates, term: Column, value: float, level: float) -> pd.DataFrame:
    """A row for each interval of each quantile's set, with the test that the effect is `value`."""
    stage = solution.require_linear("An Anderson-Rubin set")
    _check(stage, term)
    found = list(_by_quantile(solution, stage, estimates.small_sample))
    rows: list[tuple[object, ...]] = []
    errors = estimates.std_errors[estimates.names.index(term.name)]
    for quantile, (moments, null_distribution, _), error in zip(estimates.cells.quantiles, found, errors, strict=True):
        if np.isnan(error):
            rows.append((term.name, quantile, "no variation", np.nan, np.nan, np.nan, np.nan))
            continue
        count = moments.instrument_count
        intervals = moments.accepted(null_distribution.wald_critical_value(level, count))
        wald = moments.wald(value)
        test = (wald / count, null_distribution.wald_p_value(wald, count))
        rows += [(term.name, quantile, _shape(intervals), *ends, *test) for ends in intervals or [(np.nan, np.nan)]]
    if any(was_corrected for *_, was_corrected in found):
        warn(InferenceWarning("The two-way covariance was not positive semi-definite, and has been repaired."))
    names = ["term", estimates.cells.names[0], "shape", "conf_low", "conf_high", "statistic", "p_value"]
    frame = pd.DataFrame(rows, columns=names)
    frame.attrs["level"] = level
    # By these a table tells which fit the sets belong to.
    frame.attrs["estimates"] = estimates.values[estimates.names.index(term.name)].tolist()
    return frame


def _check(stage: LinearStage, term: Column) -> None:
    system = stage.system
    endogenous = system.model.endogenous
    if term not in endogenous:
        raise NotApplicableError(f"Anderson-Rubin sets are for an endogenous term, and {term.name!r} is not one.")
    if len(endogenous) > 1:
        raise NotApplicableError(
            f"The model has several endogenous terms ({listing(endogenous)}). A set for one of them would not "
            "be robust to weak instruments for the others."
        )
    if system.excluded_count >= stage.clusters.count:
        raise NotApplicableError(
            f"The test needs more clusters than instruments, but has {counted(stage.clusters.count, 'cluster')} "
            f"and {counted(system.excluded_count, 'instrument')}."
        )


def joint_test(solution: Solution) -> JointTest | None:
    """What the default adds to the t test of an endogenous term with several weak instruments, if only one has."""
    stage, least = solution.linear, least_f(solution)
    if stage is None or not least or len(stage.systems) > 1 or stage.system.excluded_count >= stage.clusters.count:
        return None
    strength = with_effective_f(solution, instrument_strength(solution, "auto"))
    weak = [position for position, term in enumerate(strength) if not term.conditional_f >= least]
    if len(weak) != 1 or np.isnan(strength[weak[0]].f_statistic):  # The joint test inverts what the F does.
        return None
    regression = _net_of_others(_reduced_form(solution, stage.system, "auto"), weak[0], len(strength))
    term = [own.name for own in solution.terms].index(strength[weak[0]].term)
    df = regression.distribution.df
    return JointTest.of(regression.coefficients, regression.influences, df, term, len(solution.terms))


def _net_of_others(regression: ReducedForm, position: int, count: int) -> ReducedForm:
    """Of one of `count` endogenous terms and the outcomes, less their 2SLS fits on the others, which must be strong.

    The instruments are the combinations that those others do not use.
    """
    if count == 1:
        return regression
    others = np.delete(np.arange(count), position)
    basis, triangle = np.linalg.qr(regression.coefficients[:, others], mode="complete")
    used, unused = np.split(basis, [len(others)], axis=1)
    net = np.delete(np.eye(regression.coefficients.shape[1]), others, axis=1)
    net[others] = -np.linalg.solve(triangle[: len(others)], used.T @ regression.coefficients @ net)
    return regression._replace(
        coefficients=unused.T @ regression.coefficients @ net,
        influences=[unused.T @ way @ net for way in regression.influences],
        influence_weights=regression.influence_weights @ unused,
    )


def _reduced_form(solution: Solution, system: System, small_sample: SmallSample) -> ReducedForm:
    """Of the endogenous terms, and then of the outcome at each quantile."""
    regression = reduced_form(solution, system, np.hstack([system.endogenous_columns(), system.y]), small_sample)
    if solution.carried is not None:
        weights_on_effects = regression.influence_weights * system.rows.sqrt_weights[system.rows.group_of_row, None]
        for way, own in zip(solution.clusters.clusterings, regression.influences, strict=True):
            own[:, :, len(system.model.endogenous) :] += solution.carried.influences_on(weights_on_effects, way)
    return regression


def _by_quantile(solution: Solution, stage: LinearStage, small_sample: SmallSample) -> Iterator[_AtQuantile]:
    for system in stage.systems:
        regression = _reduced_form(solution, system, small_sample)
        for y in range(1, regression.coefficients.shape[1]):
            joint = [np.hstack([way[:, :, y], way[:, :, 0]]) for way in regression.influences]
            values = np.concatenate([regression.coefficients[:, y], regression.coefficients[:, 0]])
            was_corrected = small_sample != "auto" and bool(psd_correction(joint).any())
            yield ReducedFormMoments(values, regression.covariances(joint)), regression.distribution, was_corrected


def _shape(intervals: list[Interval]) -> str:
    if not intervals:
        return "empty"
    if intervals == [(-np.inf, np.inf)]:
        return "whole line"
    if np.isinf(intervals).any():
        return "unbounded"
    return "bounded" if len(intervals) == 1 else "disjoint"
