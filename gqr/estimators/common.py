"""The options that every estimator takes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from inspect import cleandoc
from typing import Any, Self, TypeVar

from gqr import options
from gqr.errors import OptionError, listing
from gqr.inference.reference import SmallSample
from gqr.results.group_fits import FirstStage
from gqr.stage1.engine import ThreadOptions
from gqr.stage1.stored import Stored
from gqr.stage1.summaries import MEAN, Quantile

Columns = str | Sequence[str] | None
Quantiles = float | Sequence[float] | str | Any
Function = TypeVar("Function", bound=Callable[..., Any])


class _Default(int):
    """Tells a default from the same number given by the user, which may conflict with first_stage=."""


QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
MIN_DF: int = _Default(1)

_SHARED = """
Other Parameters
----------------
group : str or list of str
    The columns that identify a group. Without it, the formula's second part is the identifier.
quantiles : float, sequence of float, or "mean"
    Quantiles within groups; "mean" gives a least-squares first stage.
cluster : str or list of two str
    A column that nests the groups, or two for two-way clustering. By default, the group.
weights : str
    A column of sampling weights of rows.
group_weights : str
    A group's weight in the second stage: a column, "equal" (the default of CLP and Chen), or
    "size", the sum of its row weights (the default of MD).
min_df : int
    Drop a group whose rows, less the rank of its own design, are fewer than this.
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
    An earlier first stage on the same rows. Its group, weights, quantiles and min_df are inherited.
whole_groups : bool
    For Dask frames: each group lies in one partition already, so the shuffle is skipped.
"""


def with_shared_options(function: Function) -> Function:
    """Add the shared options to a docstring."""
    function.__doc__ = cleandoc(function.__doc__ or "") + "\n" + _SHARED
    return function


@dataclass(frozen=True)
class Common:
    group: tuple[str, ...]
    quantiles: tuple[Quantile, ...]
    cluster: tuple[str, ...]
    weights: str | None
    group_weights: str | None
    min_df: int
    small_sample: SmallSample
    context: Mapping[str, Any]
    level: float
    pace: ThreadOptions
    whole_groups: bool
    saved: Stored | None = None

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> Self:
        """From a public function's arguments; one that it does not have takes its default."""
        quantiles, progress = given.get("quantiles", QUANTILES), given.get("progress")
        small_sample = given.get("small_sample", True)
        if isinstance(small_sample, str):
            options.read_choice(small_sample, "small_sample, if not True or False,", ["jackknife"])
        is_mean = isinstance(quantiles, str | list | tuple) and [str(q) for q in options.as_list(quantiles)] == ["mean"]
        common = cls(
            group=options.read_columns(given.get("group"), "group"),
            quantiles=MEAN if is_mean else options.read_quantiles(quantiles),
            cluster=options.read_columns(given.get("cluster"), "cluster", most=2),
            weights=next(iter(options.read_columns(given.get("weights"), "weights", most=1)), None),
            group_weights=next(iter(options.read_columns(given.get("group_weights"), "group_weights", most=1)), None),
            min_df=options.read_count(given.get("min_df", 1), "min_df"),
            small_sample="jackknife"
            if isinstance(small_sample, str)
            else options.read_flag(small_sample, "small_sample"),
            context=options.read_context(given.get("context")),
            level=options.read_level(given.get("level", 0.95)),
            pace=ThreadOptions(
                options.read_threads(given.get("threads")),
                None if progress is None else options.read_flag(progress, "progress"),
                chosen=given.get("threads") is not None,
            ),
            whole_groups=options.read_flag(given.get("whole_groups", False), "whole_groups"),
        )
        return common if given.get("first_stage") is None else common._inherit(given)

    @property
    def group_weight_column(self) -> str | None:
        return None if self.group_weights in ("equal", "size") else self.group_weights

    def _inherit(self, given: Mapping[str, Any]) -> Self:
        if not isinstance(given["first_stage"], FirstStage):
            raise OptionError(
                f"first_stage takes what gqr.first_stage or FirstStage.load returns, "
                f"not a {type(given['first_stage']).__name__}."
            )
        saved = given["first_stage"]._stored
        group, quantiles = saved.summaries.groups.names, saved.summaries.quantiles
        conflicts = {
            "group": (bool(self.group) and set(self.group) != set(group), listing(group)),
            "quantiles": (given["quantiles"] is not QUANTILES and self.quantiles != quantiles, listing(quantiles, 20)),
            "weights": (self.weights not in (None, saved.weights), saved.weights),
            "min_df": (given["min_df"] is not MIN_DF and self.min_df != saved.min_df, saved.min_df),
        }
        for name, (conflict, own) in conflicts.items():
            if conflict:
                raise OptionError(
                    f"{name}= conflicts with first_stage=, which has {own}. Leave it out, to inherit that."
                )
        context = {**saved.context, **self.context}
        return replace(
            self, quantiles=quantiles, weights=saved.weights, min_df=saved.min_df, context=context, saved=saved
        )
