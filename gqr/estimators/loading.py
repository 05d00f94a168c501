"""From a formula and data of any kind to group summaries."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from gqr.errors import GqrWarning, SpecificationWarning
from gqr.estimators.common import Common
from gqr.formula.factors import Names
from gqr.formula.spec import Spec, parse
from gqr.io.frames import dask_source, is_dask
from gqr.io.opening import open_source
from gqr.io.source import Source
from gqr.sample.build import build_sample
from gqr.sample.complete import Request
from gqr.stage1.regressions import Regressions
from gqr.stage1.summaries import Summaries
from gqr.stage1.summarise import Plan, summarise


@dataclass(frozen=True)
class Opened:
    """A formula read against the data's columns, before any row is loaded."""

    data: Any
    source: Source
    request: Request
    common: Common

    @property
    def spec(self) -> Spec:
        return self.request.spec

    @property
    def labels(self) -> Mapping[str, str]:
        return {name: str(text) for name, text in self.source.labels.items() if name in self.request.columns and text}

    @property
    def notes(self) -> list[GqrWarning]:
        choice = self.common.group_weights
        if choice not in ("equal", "size") or choice not in self.source.names:
            return []
        return [
            SpecificationWarning(
                f'group_weights="{choice}" is the built-in rule, not the column of that name. '
                "To use the column, rename it."
            )
        ]

    def summarise(self, plan: Plan) -> tuple[Summaries, Regressions | None]:
        saved = self.common.saved
        recipe = saved.summaries.design.recipe if saved else None
        plan = replace(plan, saved=saved.summaries if saved else None)
        if is_dask(self.data):
            from gqr.partitions.fit import summarise_partitions

            return summarise_partitions(self.data, self.request, recipe, plan, self.common.whole_groups), None
        return summarise(build_sample(self.request, self.source.take(self.request.columns), recipe), plan)


def require_option_columns(source: Source, common: Common) -> None:
    named = {"group": common.group, "cluster": common.cluster}
    named |= {"weights": (common.weights,), "group_weights": (common.group_weight_column,)}  # type: ignore[dict-item]
    for option, columns in named.items():
        for column in filter(None, columns):
            source.require(column, f"{option}=")


def open_data(formula: str, data: Any, common: Common) -> Opened:
    source = dask_source(data) if is_dask(data) else open_source(data, common.context)
    require_option_columns(source, common)
    inherited = common.saved.summaries.groups.names if common.saved else ()
    spec = parse(formula, Names(source.names, common.context), common.group, common.cluster, inherited)
    request = Request(spec, common.weights, common.cluster, common.group_weight_column, context=common.context)
    return Opened(data, source, request, common)
