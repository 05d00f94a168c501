"""A synthetic study's weights as a frame, and what its summary says of them and of the fit before adoption."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gqr.errors import GqrWarning, InferenceWarning, NotApplicableError, counted, listing
from gqr.estimators.did.synthetic.study import Misfit, SyntheticStudy
from gqr.expressions.variables import label
from gqr.stage1.thresholds import place_word
from gqr.stage2.cells import Cells

DONORS_NAMED = 5
COHORTS_NAMED = 3
# A weight that would be written as 0.00 is not named.
LEAST_NAMED = 0.005
# A fit is poor if its gaps are this many times the placebos', and larger than those of this share of them.
POOR_FIT = 1.5
RARE_FIT = 0.95
NO_PERIOD_WEIGHTS = 'Only method="synthetic" weights the periods. Here all earlier ones count equally.'


def weights_frame(study: SyntheticStudy, of: str) -> pd.DataFrame:
    """Cohorts and their donors, or their earlier periods, down; quantiles across."""
    panel = study.panel
    calendar, columns = panel.rollout.calendar, panel.rollout.columns
    frames = {}
    for cohort, control in zip(panel.assignment.cohorts, study.controls, strict=True):
        if of == "units":
            weights = np.broadcast_to(control.unit_weights, (len(study.quantiles), len(panel.assignment.donors)))
            index = panel.unit_labels.take(panel.assignment.donors).rename(columns.unit)
        elif control.period_weights is None:
            raise NotApplicableError(NO_PERIOD_WEIGHTS)
        else:
            weights = control.period_weights
            index = pd.Index([calendar.name(period) for period in panel.periods[: cohort.start]], name=columns.time)
        frames[calendar.name(cohort.date)] = pd.DataFrame(weights.T, index, Cells.of(study.quantiles).index)
    return pd.concat(frames, names=["cohort"])


def weights_in_words(study: SyntheticStudy) -> str:
    panel = study.panel
    assignment = panel.assignment
    names = panel.unit_labels.take(assignment.donors).tolist()
    by_cohort = []
    for cohort, control in zip(assignment.cohorts[:COHORTS_NAMED], study.controls, strict=False):
        weights = control.unit_weights.mean(axis=0)
        largest = np.argsort(-weights, kind="stable")[:DONORS_NAMED]
        named = listing(
            f"{label(names[donor])} ({weights[donor]:.2f})" for donor in largest if weights[donor] >= LEAST_NAMED
        )
        which = f"for the cohort of {panel.rollout.calendar.name(cohort.date)}, " if len(assignment.cohorts) > 1 else ""
        by_cohort.append(which + (named or "none above 0.01"))
    averaged = f", averaged over {place_word(study.quantiles)}s" if len(study.controls[0].unit_weights) > 1 else ""
    return (
        f"The largest weights among {counted(len(names), 'donor')}{averaged}: {'; '.join(by_cohort)}. "
        "synthetic_weights() gives all."
    )


def fit_in_words(misfit: Misfit | None, widening: float) -> Iterator[GqrWarning | str]:
    if misfit is None:
        return
    words = f"Before adoption, the gaps between treated and synthetic are {misfit.ratio:.2f} times the placebos'"
    words += ", and the errors are widened by as much." if widening > 1 else "."
    if misfit.ratio <= POOR_FIT or misfit.rank < RARE_FIT:
        yield words
        return
    consequence = 'These errors do not allow for the bias that this can bring, and those of small_sample="auto" do.'
    if widening > 1:
        consequence = "The wider intervals allow for that, so read them and not the estimates alone."
    yield InferenceWarning(
        f"{words} Either the treated units are noisier than the donors, or no mixture of donors is like them. "
        f"plot_synthetic() shows which. {consequence}"
    )
