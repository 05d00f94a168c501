"""The options that every estimator takes, as one small record for each step."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from inspect import cleandoc
from typing import Any, ParamSpec, Self, TypeVar

import pandas as pd

from gqr import options
from gqr.errors import OptionError, listing
from gqr.results.first_stage import FirstStage
from gqr.sample.complete_rows import RolloutColumns
from gqr.stage1.fitters import FirstStageFitter, first_stage_fitter
from gqr.stage1.saved.stored import Stored
from gqr.stage1.summaries import MEAN, Quantile

Columns = str | Sequence[str] | None
Quantiles = float | Sequence[float] | str | Any
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
SLOPES = ("own", "common", "instrumented")

_DOCUMENTATION = """
Other Parameters
----------------
group : str or list of str
    The columns that identify a group. Without it, the formula's second part is the identifier.
quantiles : float, sequence of float, or "mean"
    Quantiles within groups; "mean", alone or among them, gives a least-squares first stage.
cluster : str or list of two str
    A column that nests the groups, or two for two-way clustering. By default, the group.
weights : str
    A column of sampling weights of rows.
group_weights : str
    A group's weight in the second stage: a column, "equal" (the default of CLP and Chen), or
    "size", the sum of its row weights (the default of MD and QQ).
slopes : "own", "common" or "instrumented"
    Each group has its own slopes for the micro terms, as in the papers; or all share them, in one joint quantile
    regression. Common slopes suit small groups, and allow period effects in a classical panel. "instrumented" is for
    `gqr.md`: each group fits the endogenous terms that vary in it by IV, with the instruments that do.
bias_correction : bool
    Take the small-sample bias out of each group's quantile. It needs common slopes, or no micro terms.
min_df : int
    Drop a group whose rows, less the rank of its own design, are fewer than this. With common slopes that rank is 1.
small_sample : bool or "jackknife"
    True scales the covariance by C/(C-1) (N-1)/(N-K) and uses t(C-1); False gives the papers' formula.
context : dict
    Functions and constants that the formula may use.
level : float
    The confidence level of intervals.
threads : int
    By default, all cores.
progress : bool
    By default, a bar shows for long work at a terminal or in a notebook.
first_stage : FirstStage
    An earlier first stage on the same rows. Its group, weights, quantiles, slopes, bias_correction and min_df are
    inherited; quantiles may be some of its own.
whole_groups : bool
    For Dask frames: each group lies in one partition already, so the shuffle is skipped.
"""


def takes_shared_options(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Document the shared options, and let those that a call leaves out default to the ones of `first_stage=`."""

    @wraps(function)
    def with_inherited_defaults(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        saved = kwargs.get("first_stage")
        if isinstance(saved, FirstStage):
            kwargs.setdefault("quantiles", saved.quantiles)
            kwargs.setdefault("slopes", saved.slopes)
            kwargs.setdefault("bias_correction", saved.bias_correction)
            kwargs.setdefault("min_df", saved._stored.min_df)
        return function(*args, **kwargs)

    with_inherited_defaults.__doc__ = cleandoc(function.__doc__ or "") + "\n" + _DOCUMENTATION
    return with_inherited_defaults


def read_one_column(value: Any, name: str) -> str | None:
    return next(iter(options.read_columns(value, name, most=1)), None)


@dataclass(frozen=True, kw_only=True)
class SampleOptions:
    group: tuple[str, ...]
    cluster: tuple[str, ...]
    weights: str | None
    context: Mapping[str, Any]
    whole_groups: bool
    rollout: RolloutColumns | None = None

    @classmethod
    def read(cls, *, group: Any, cluster: Any, weights: Any, context: Any, whole_groups: Any) -> Self:
        return cls(
            group=options.read_columns(group, "group"),
            cluster=options.read_columns(cluster, "cluster", most=2),
            weights=read_one_column(weights, "weights"),
            context=options.read_context(context),
            whole_groups=options.read_flag(whole_groups, "whole_groups"),
        )

    def of_rollout(self, **given: Any) -> Self:
        """From `unit`, `time` and `adopted`: the groups are unit-periods, and the clusters by default the units."""
        names = {option: read_one_column(value, option) or "" for option, value in given.items()}
        if len(set(names.values()) - {""}) < len(names):
            raise OptionError("unit=, time= and adopted= take the names of three different columns.")
        rollout = RolloutColumns(**names)
        group = (rollout.unit, rollout.time)
        return replace(self, group=group, cluster=self.cluster or (rollout.unit,), rollout=rollout)

    def inheriting(self, saved: Stored) -> Self:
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
    fitter: FirstStageFitter
    min_df: int
    saved: Stored | None

    @classmethod
    def read(cls, *, quantiles: Any, slopes: Any, bias_correction: Any, min_df: Any, first_stage: Any) -> Self:
        quantiles = read_quantiles_or_mean(quantiles)
        is_mean = quantiles == MEAN
        corrects_bias = options.read_flag(bias_correction, "bias_correction") and not is_mean  # A mean has no bias.
        fitter = _read_fitter(options.read_choice(slopes, "slopes", SLOPES), corrects_bias)
        min_df = options.read_count(min_df, "min_df")
        if first_stage is None:
            return cls(quantiles=quantiles, fitter=fitter, min_df=min_df, saved=None)
        if not isinstance(first_stage, FirstStage):
            raise OptionError(
                f"first_stage takes what gqr.first_stage or FirstStage.load returns, "
                f"not a {type(first_stage).__name__}."
            )
        saved = first_stage._stored
        if not set(quantiles) <= set(saved.summaries.quantiles):
            raise _conflict("quantiles", listing(saved.summaries.quantiles, 20))
        if slopes != first_stage.slopes:
            raise _conflict("slopes", first_stage.slopes)
        if is_mean:  # A corrected stage holds the plain mean.
            fitter = saved.summaries.fitter
        if fitter.corrects_bias != first_stage.bias_correction:
            raise _conflict("bias_correction", first_stage.bias_correction)
        if min_df != saved.min_df:
            raise _conflict("min_df", saved.min_df)
        return cls(quantiles=quantiles, fitter=fitter, min_df=min_df, saved=saved)


def _read_fitter(slopes: str, corrects_bias: bool) -> FirstStageFitter:
    if slopes != "instrumented":
        return first_stage_fitter(shares_slopes=slopes == "common", corrects_bias=corrects_bias)
    if corrects_bias:
        raise OptionError(
            'bias_correction=True corrects each group\'s plain quantile, and with slopes="instrumented" a group fits '
            "a regression. Leave it out: IV within groups needs groups so large that this bias is small."
        )
    from gqr.estimators.md.instrumented_slopes import INSTRUMENTED

    return INSTRUMENTED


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
