"""Read the shared options of one call into `Settings`, which has a small record for each step."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from gqr import options
from gqr.errors import OptionError, listing, spelt
from gqr.fitting.keywords import Given, with_defaults
from gqr.fitting.shared_options import SLOPES, BootstrapKeywords, GroupKeyword, SharedKeywords
from gqr.inference.infer import InferenceOptions
from gqr.results.first_stage import FirstStage
from gqr.sample.complete_rows import RolloutColumns
from gqr.stage1.default_quantiles import DEFAULT_QUANTILES
from gqr.stage1.fitters import FirstStageFitter
from gqr.stage1.saved.stored import StoredFirstStage
from gqr.stage1.summaries import MEAN, Quantile, are_means
from gqr.stage1.summarise import first_stage_fitter
from gqr.stage1.thresholds import EVERY_THRESHOLD, are_thresholds, read_thresholds
from gqr.threads import ThreadOptions


def read_one_column(value: Any, name: str) -> str | None:
    return next(iter(options.read_columns(value, name, most=1)), None)


@dataclass(frozen=True, kw_only=True)
class SampleOptions:
    group: tuple[str, ...]
    cluster: tuple[str, ...]
    weights: str | None
    group_weights: str | None  # a rule or a column
    context: Mapping[str, Any]
    whole_groups: bool
    rollout: RolloutColumns | None = None

    @classmethod
    def read(cls, values: Given) -> Self:
        return cls(
            group=options.read_columns(values["group"], "group"),
            cluster=options.read_columns(values["cluster"], "cluster", most=2),
            weights=read_one_column(values["weights"], "weights"),
            group_weights=read_one_column(values["group_weights"], "group_weights"),
            context=options.read_context(values["context"]),
            whole_groups=options.read_flag(values["whole_groups"], "whole_groups"),
        )

    def of_rollout(self, unit: Any, time: Any, adopted: Any, dose: Any) -> Self:
        """The groups are unit-periods, and the clusters by default the units."""
        if (adopted is None) == (dose is None):
            raise OptionError(
                f"Give one of {spelt('adopted')}, the date from which a unit is treated, and {spelt('dose')}, the "
                "level of a treatment that may change more than once."
            )
        dating, column = ("adopted", adopted) if dose is None else ("dose", dose)
        given = {"unit": unit, "time": time, dating: column}
        names = {option: read_one_column(value, option) or "" for option, value in given.items()}
        if len(set(names.values()) - {""}) < len(names):
            raise OptionError(f"unit=, time= and {dating}= take the names of three different columns.")
        rollout = RolloutColumns(
            unit=names["unit"], time=names["time"], adopted=names[dating], is_dose=dating == "dose"
        )
        group = (rollout.unit, rollout.time)
        return replace(self, group=group, cluster=self.cluster or (rollout.unit,), rollout=rollout)

    def inheriting(self, saved: StoredFirstStage) -> Self:
        """With the weights and the context of a first stage that is reused."""
        saved_group = saved.summaries.groups.names
        if self.rollout and set(self.group) != set(saved_group):
            raise OptionError(
                f"The groups are unit-periods, but those of first_stage= are by {listing(saved_group)}. Fit it with "
                f"group={list(self.group)!r}."
            )
        if self.group and set(self.group) != set(saved_group):
            raise _conflict("group", listing(saved_group))
        if self.weights not in (None, saved.weights):
            raise _conflict("weights", saved.weights)
        return replace(self, weights=saved.weights, context={**saved.context, **self.context})


@dataclass(frozen=True, kw_only=True)
class FirstStageOptions:
    quantiles: tuple[Quantile, ...]
    has_default_quantiles: bool  # if so, those that the groups are too small for are left out
    fitter: FirstStageFitter
    may_correct: bool  # the fitter is plain, and the groups' sizes or the saved stage decide on the bias correction
    min_df: int
    saved: StoredFirstStage | None

    @classmethod
    def read(cls, values: Given, instrumented: FirstStageFitter) -> Self:
        named, first_stage = _read_places(values["quantiles"], values["below"]), values["first_stage"]
        quantiles = named or DEFAULT_QUANTILES
        is_mean = are_means(quantiles)  # A mean has no bias to correct.
        correction = _read_correction(values["bias_correction"])
        slopes = options.read_choice(values["slopes"], "slopes", SLOPES)
        fitter = _read_fitter(slopes, correction is True and not is_mean, instrumented)
        min_df = options.read_count(values["min_df"], "min_df")
        chosen = cls(
            quantiles=quantiles,
            has_default_quantiles=named is None,
            fitter=fitter,
            may_correct=correction == "auto" and not (fitter.instruments_slopes or are_thresholds(quantiles)),
            min_df=min_df,
            saved=None,
        )
        if first_stage is None:
            return chosen
        if not isinstance(first_stage, FirstStage):
            raise OptionError(
                f"first_stage takes what gqr.first_stage or FirstStage.load returns, "
                f"not a {type(first_stage).__name__}."
            )
        saved = first_stage._stored
        chosen = replace(chosen, quantiles=_among_saved(quantiles, saved.summaries.quantiles))
        if slopes != first_stage.slopes:
            raise _conflict("slopes", first_stage.slopes)
        if is_mean:  # A corrected stage holds the plain mean.
            fitter, chosen = saved.summaries.fitter, replace(chosen, may_correct=False)
        if not chosen.may_correct and fitter.corrects_bias != first_stage.bias_correction:
            raise _conflict("bias_correction", first_stage.bias_correction)
        if min_df != saved.min_df:
            raise _conflict("min_df", saved.min_df)
        return replace(chosen, fitter=fitter, saved=saved)


@dataclass(frozen=True)
class Settings:
    sample: SampleOptions
    first_stage: FirstStageOptions
    inference: InferenceOptions
    threads: ThreadOptions

    @classmethod
    def read(cls, given: Given, instrumented: FirstStageFitter) -> Self:
        """`instrumented` is the first stage for `slopes="instrumented"`, which belongs to MD and so is passed in."""
        values = with_defaults(given, GroupKeyword, SharedKeywords, BootstrapKeywords) | _inherited(given)
        return cls(
            SampleOptions.read(values),
            FirstStageOptions.read(values, instrumented),
            InferenceOptions.read(**{name: values[name] for name in ("small_sample", "level", "draws", "seed")}),
            ThreadOptions.read(threads=values["threads"], progress=values["progress"]),
        )


def _inherited(given: Given) -> dict[str, Any]:
    """The options that a call takes from its `first_stage=` if it leaves them out."""
    saved = given.get("first_stage")
    if not isinstance(saved, FirstStage):
        return {}
    own: dict[str, Any] = {"slopes": saved.slopes, "min_df": saved._stored.min_df}
    if given.get("quantiles") is None and given.get("below") is None:
        own |= {"quantiles": saved.quantiles or None, "below": saved.below or None}
    return {name: value for name, value in own.items() if given.get(name) is None}


def _read_places(quantiles: Any, below: Any) -> tuple[Quantile, ...] | None:
    if below is None:
        return None if quantiles is None else read_quantiles_or_mean(quantiles)
    if quantiles is not None:
        raise OptionError(
            "below= takes the place of quantiles=. Give one of them, and make a second fit for the other."
        )
    return read_thresholds(below)


def _among_saved(wanted: tuple[Quantile, ...], saved: tuple[Quantile, ...]) -> tuple[Quantile, ...]:
    if are_thresholds(saved) and wanted == EVERY_THRESHOLD:
        return saved
    if are_thresholds(wanted) != are_thresholds(saved) or not set(wanted) <= set(saved):
        kind = "the thresholds " if are_thresholds(saved) else "the quantiles " if are_thresholds(wanted) else ""
        raise _conflict("below" if are_thresholds(wanted) else "quantiles", kind + listing(saved, 20))
    return wanted


def _read_correction(value: Any) -> bool | str:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if not (isinstance(value, str) and value == "auto"):
        raise OptionError(f'bias_correction is "auto", True or False, not {value!r}.')
    return value


def _read_fitter(slopes: str, corrects_bias: bool, instrumented: FirstStageFitter) -> FirstStageFitter:
    if slopes != "instrumented":
        return first_stage_fitter(shares_slopes=slopes == "common", corrects_bias=corrects_bias)
    if corrects_bias:
        raise OptionError(
            'bias_correction=True corrects each group\'s quantile regression, and with slopes="instrumented" a group '
            "fits IV. Leave it out: IV within groups needs groups so large that this bias is small."
        )
    return instrumented


def read_quantiles_or_mean(value: Any, name: str = "quantiles") -> tuple[Quantile, ...]:
    """In rising order, with the mean last."""
    items = options.as_list(value) if isinstance(value, str | list | tuple | pd.Index) else []
    others = [item for item in items if not (isinstance(item, str) and item == "mean")]
    if len(others) == len(items):
        return options.read_quantiles(value, name)
    return (*options.read_quantiles(others, name), *MEAN) if others else MEAN


def _conflict(option: str, saved_value: object) -> OptionError:
    return OptionError(
        f"{option}= conflicts with first_stage=, which has {saved_value}. Leave it out, to inherit that."
    )
