"""The limits and warnings of any estimator whose second stage is a quantile regression."""

from collections.abc import Iterator, Sequence

from gqr import limits
from gqr.errors import GqrWarning, InferenceWarning, OptionError, listing
from gqr.fitting.checks.sample import too_extreme
from gqr.stage1.summaries import Quantile
from gqr.stage2.fixed_effects.absorb import AbsorbedEffect

# With fewer groups for each dummy, the incidental parameters shrink estimates visibly.
GROUPS_PER_LEVEL = 10


def check_pairs(name: str, quantiles: Sequence[Quantile], group_quantiles: Sequence[float]) -> None:
    pairs = len(quantiles) * len(group_quantiles)
    if pairs > limits.QUANTILE_PAIRS:
        raise OptionError(
            f"{name} fits each pair of a quantile and a group quantile. These make {pairs:,}, and the limit is "
            f"{limits.QUANTILE_PAIRS:,}. Give fewer quantiles or group_quantiles."
        )


def size_notes(
    name: str, group_quantiles: Sequence[float], group_count: int, fixed_effects: Sequence[AbsorbedEffect]
) -> Iterator[GqrWarning]:
    for effect in fixed_effects:
        if group_count < GROUPS_PER_LEVEL * effect.level_count:
            yield InferenceWarning(
                f"{name} fits a dummy for each level of fe({effect.name}), with "
                f"{group_count / effect.level_count:.1f} groups a level. Under {GROUPS_PER_LEVEL}, that biases the "
                "estimates. Use coarser effects, or CLP or MD."
            )
    if extreme := too_extreme(group_quantiles, group_count):
        yield InferenceWarning(
            f"{group_count} groups are too few for the group quantile {listing(extreme)}. "
            "Choose group_quantiles nearer the median."
        )
