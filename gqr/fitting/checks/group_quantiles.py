"""The limits and warnings of any estimator whose second stage is a quantile regression."""

from collections.abc import Sequence

from gqr import limits
from gqr.errors import GqrWarning, InferenceWarning, OptionError, listing
from gqr.fitting.estimator import Estimator
from gqr.stage1.default_quantiles import too_extreme
from gqr.stage1.summaries import Quantile
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect

# Dummies draw the group quantiles towards the median, by about a quarter of the way with four groups a level, and an
# eighth with ten. Under this number the default leaves them out. Under half of it, naming them brings a warning.
GROUPS_PER_LEVEL = 20
# More levels shrink the error and not that bias. So from 1,600 groups on, a level needs this share of their root.
SHARE_OF_ROOT = 0.5
MEDIAN = (0.5,)


def check_pairs(name: str, quantiles: Sequence[Quantile], group_quantiles: Sequence[float]) -> None:
    pairs = len(quantiles) * len(group_quantiles)
    if pairs > limits.QUANTILE_PAIRS:
        raise OptionError(
            f"{name} fits each pair of a quantile and a group quantile. These make {pairs:,}, and the limit is "
            f"{limits.QUANTILE_PAIRS:,}. Give fewer quantiles or group_quantiles."
        )


def group_quantiles_for(
    estimator: Estimator, asked: tuple[float, ...], group_count: int, fixed_effects: Sequence[AbsorbedEffect]
) -> tuple[tuple[float, ...], list[GqrWarning | str]]:
    """The group quantiles to fit, and the notes on them. Those that a call names are fitted even if biased."""
    notes: list[GqrWarning | str] = []
    finest = max(fixed_effects, key=lambda effect: effect.level_count, default=None)
    per_level = max(GROUPS_PER_LEVEL, SHARE_OF_ROOT * group_count**0.5)
    if finest and group_count < per_level * finest.level_count and asked != MEDIAN:
        cause = (
            f"{estimator.name} fits a dummy for each level of fe({finest.name}), with "
            f"{group_count / finest.level_count:.1f} groups a level. So few bias the "
            "other group quantiles towards the median"
        )
        if "group_quantiles" not in estimator.named_options:
            return MEDIAN, [f"Only the median across groups is fitted. {cause}."]
        if group_count < per_level / 2 * finest.level_count:
            notes.append(InferenceWarning(f"{cause}. Use group_quantiles=0.5, coarser effects, or CLP or MD."))
    if extreme := too_extreme(asked, group_count):
        notes.append(
            InferenceWarning(
                f"{group_count} groups are too few for the group quantile {listing(extreme)}. "
                "Choose group_quantiles nearer the median."
            )
        )
    return asked, notes
