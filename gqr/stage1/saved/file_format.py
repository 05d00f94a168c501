"""The file of a saved first stage: a zip of plain arrays and one JSON text, with no pickle."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from gqr.expressions.term_state import TermState
from gqr.expressions.variables import label
from gqr.formula.columns import Column, FactorColumn
from gqr.formula.spec import Spec
from gqr.io import archive, archive_keys
from gqr.io.writing import PathLike
from gqr.sample.build import Design
from gqr.sample.complete_rows import ModelInputs
from gqr.sample.dropped import Loss
from gqr.sample.groups import GROUP_ARRAYS, Groups
from gqr.stage1.common_slopes.fitter import SLOPE_DISPERSIONS, SLOPE_INFLUENCES
from gqr.stage1.correction.fitter import SPREAD_MOMENTS, SPREAD_RESPONSES
from gqr.stage1.fitters import VARIANCES, FirstStageFitter, Fitter
from gqr.stage1.saved import version_1
from gqr.stage1.saved.stored import StoredFirstStage
from gqr.stage1.summaries import Summaries
from gqr.stage1.summarise import first_stage_fitter
from gqr.stage1.thresholds import Threshold, are_thresholds

FORMAT = archive.FIRST_STAGE
# Version 2 adds common slopes, the bias correction, the mean beside quantiles, and fields of the term state. A file
# without those has it too, since it holds a formula and keys, and version 1 spells some of either in another way.
# Version 3 adds the correction of own slopes, with the two arrays that its errors need, and thresholds.
VERSION = 3
# The format fixes these names, whatever the code calls the same things.
_NAME_IN_FILE = {
    "r_factors": "triangles",
    "least_squares": "projections",
    "row_statistics": "marks",
    "weight_sums": "totals",
}
_TERM_STATE_NAMES_IN_FILE = {"level_pairs": "cells"}


def _fitters_by_name(chosen: FirstStageFitter) -> dict[str, Fitter]:
    return {
        "fits": chosen,
        "variances": VARIANCES,
        "slope_influences": SLOPE_INFLUENCES,
        "slope_dispersions": SLOPE_DISPERSIONS,
        "spread_responses": SPREAD_RESPONSES,
        "spread_moments": SPREAD_MOMENTS,
    }


def save(stored: StoredFirstStage, path: PathLike) -> None:
    summaries = stored.summaries
    groups = summaries.groups
    keys = [_pack_keys(groups.labels[name]) for name in groups.names]
    by_field = summaries.arrays | {name: getattr(groups, name) for name in GROUP_ARRAYS}
    arrays = {_NAME_IN_FILE.get(name, name): values for name, values in by_field.items()}
    fitters = _fitters_by_name(summaries.fitter)
    arrays |= {name: summaries.fits[fitter] for name, fitter in fitters.items() if fitter in summaries.fits}
    arrays |= {f"key{position}": values for position, (values, _) in enumerate(keys)}
    contents = {
        "format": FORMAT,
        "version": VERSION,
        "formula": stored.formula,
        "data_columns": stored.data_columns,
        "weights": stored.weights,
        "min_df": stored.min_df,
        "quantiles": summaries.quantiles,
        "thresholds": are_thresholds(summaries.quantiles),
        "group": groups.names,
        "common_slopes": summaries.fitter.shares_slopes,
        "bias_correction": summaries.fitter.corrects_bias,
        "counts": summaries.has_counts,
        "omissions": summaries.omissions,
        "keys": [kind for _, kind in keys],
        "dropped": [asdict(loss) for loss in groups.dropped],
        "columns": [_pack_column(column) for column in summaries.columns],
        "varying": summaries.varying,
        "recipe": _pack_term_state(summaries.design.term_state),
        "references": summaries.design.references,
        "arrays": list(arrays),
    }
    archive.write(path, contents, arrays)


def load(path: PathLike, context: Mapping[str, Any]) -> StoredFirstStage:
    with archive.reading(path, FORMAT, VERSION) as (members, contents):
        if contents["version"] == 1:
            contents = version_1.migrate(contents)
        return _rebuild(contents, {name: archive.read_array(members, name) for name in contents["arrays"]}, context)


def _rebuild(contents: dict[str, Any], arrays: dict[str, Any], context: Mapping[str, Any]) -> StoredFirstStage:
    group_count = len(arrays["sizes"])
    fits_shape = (group_count, len(contents["quantiles"]), 1 + len(contents["varying"]))
    chosen = first_stage_fitter(shares_slopes=contents["common_slopes"], corrects_bias=contents["bias_correction"])
    shapes = {arrays[name].shape for name in (("fits", "slope_influences") if chosen.shares_slopes else ("fits",))}
    if chosen.corrects_bias and "spread_responses" in arrays:
        shapes.add(arrays["spread_responses"].shape[:-1])
        shapes.add((group_count, fits_shape[1], arrays["spread_moments"].shape[-1]))
    if "slope_dispersions" in arrays:
        shapes.add(arrays["slope_dispersions"].shape)
    if shapes != {fits_shape} or any(len(values) != group_count for values in arrays.values()):
        raise ValueError("its arrays do not fit together")
    field_of = {name_in_file: name for name, name_in_file in _NAME_IN_FILE.items()}
    arrays = {field_of.get(name, name): values for name, values in arrays.items()}

    names = tuple(contents["group"])
    labels = {name: _unpack_keys(arrays.pop(f"key{k}"), contents["keys"][k]) for k, name in enumerate(names)}
    groups = Groups(
        names=names,
        labels=labels,
        numbers={},
        dropped=tuple(Loss(**loss) for loss in contents["dropped"]),
        **{name: arrays.pop(name) for name in GROUP_ARRAYS},
    )
    design = Design(
        columns=tuple(_unpack_column(column) for column in contents["columns"]),
        term_state=_unpack_term_state(contents["recipe"]),
        references=contents["references"],
    )
    fits = {fitter: arrays.pop(name) for name, fitter in _fitters_by_name(chosen).items() if name in arrays}
    unparsed = Spec(contents["formula"], None, (), (), (), (), (), names)  # `StoredFirstStage.spec` has the terms.
    summaries = Summaries(
        model_inputs=ModelInputs(unparsed, contents["weights"]),
        groups=groups,
        design=design,
        quantiles=tuple(map(Threshold, contents["quantiles"]) if contents.get("thresholds") else contents["quantiles"]),
        varying=tuple(contents["varying"]),
        fitter=chosen,
        fits=fits,
        has_counts=contents.get("counts", False),
        omissions=tuple(contents.get("omissions", ())),
        **arrays,
    )
    return StoredFirstStage(
        formula=contents["formula"],
        data_columns=tuple(contents["data_columns"]),
        weights=contents["weights"],
        min_df=contents["min_df"],
        summaries=summaries,
        context=context,
    )


def _pack_term_state(term_state: TermState) -> dict[str, Any]:
    return {_TERM_STATE_NAMES_IN_FILE.get(name, name): _pack(value) for name, value in vars(term_state).items()}


def _unpack_term_state(packed: dict[str, Any]) -> TermState:
    field_names = {in_file: name for name, in_file in _TERM_STATE_NAMES_IN_FILE.items()}
    return TermState(**{field_names.get(name, name): _unpack(value) for name, value in packed.items()})


def _pack_column(column: Column) -> dict[str, Any]:
    parts = [(factor.factor, factor.full_name) for factor in column.factors]
    return {"name": column.name, "term": column.term, "role": column.role, "parts": parts}


def _unpack_column(packed: dict[str, Any]) -> Column:
    factors = tuple(FactorColumn(factor, name) for factor, name in packed["parts"])
    return Column(packed["name"], packed["term"], packed["role"], factors)


def _pack_keys(keys: pd.Index) -> tuple[Any, dict[str, Any]]:
    """Numbers and times keep their type. Anything else is kept as its text."""
    if packed := archive_keys.as_array(keys):
        return packed
    codes, levels = keys.factorize()
    return codes, {"texts": [label(level) for level in levels.tolist()]}


def _unpack_keys(values: Any, kind: dict[str, Any]) -> pd.Index:
    return pd.Index(kind["texts"]).take(values) if "texts" in kind else archive_keys.from_array(values, kind)


def _pack(value: Any) -> Any:
    """What terms learnt, as JSON, which has neither arrays nor whole-number keys."""
    if isinstance(value, dict):
        return {"pairs": [[key, _pack(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray | np.generic):
        return {"array": value.tolist()} if value.ndim else value.item()
    return [_pack(item) for item in value] if isinstance(value, list | tuple) else value


def _unpack(value: Any) -> Any:
    if isinstance(value, dict):
        return np.array(value["array"]) if "array" in value else {key: _unpack(item) for key, item in value["pairs"]}
    return [_unpack(item) for item in value] if isinstance(value, list) else value
