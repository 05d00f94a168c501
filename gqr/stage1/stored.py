"""A first stage as a record, and its file: a zip of plain arrays and one JSON text, with no pickle."""

import json
import zipfile
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import FileError
from gqr.formula.columns import Column, FactorColumn
from gqr.io.paths import PathLike, as_path, replacing
from gqr.sample.build import Design
from gqr.sample.groups import GROUP_ARRAYS, Groups
from gqr.sample.ledger import Loss
from gqr.sample.values import Recipe
from gqr.sample.variables import label
from gqr.stage1.summaries import ARRAYS, Summaries

FORMAT, VERSION = "gqr first stage", 1
_CONTENTS = "contents.json"


@dataclass(frozen=True)
class Stored:
    formula: str
    columns: tuple[str, ...]  # of the data, that the formula uses
    weights: str | None
    min_df: int
    summaries: Summaries
    context: Mapping[str, Any]  # never saved, since it may hold functions


def save(stored: Stored, path: PathLike) -> None:
    summaries, groups = stored.summaries, stored.summaries.groups
    arrays = {name: getattr(summaries, name) for name in ARRAYS} | {
        name: getattr(groups, name) for name in GROUP_ARRAYS
    }
    keys = [_pack_keys(groups.labels[name]) for name in groups.names]
    arrays["totals"] = arrays.pop("weight_sums")
    arrays |= {f"key{k}": values for k, (values, _) in enumerate(keys)}
    contents = {
        "format": FORMAT,
        "version": VERSION,
        "formula": stored.formula,
        "data_columns": stored.columns,
        "weights": stored.weights,
        "min_df": stored.min_df,
        "quantiles": summaries.quantiles,
        "group": groups.names,
        "keys": [kind for _, kind in keys],
        "dropped": [asdict(loss) for loss in groups.dropped],
        "columns": [
            {"name": c.name, "term": c.term, "role": c.role, "parts": [(f.factor, f.full_name) for f in c.factors]}
            for c in summaries.columns
        ],
        "varying": summaries.varying,
        "recipe": {name: _pack(value) for name, value in vars(summaries.design.recipe).items()},
        "references": summaries.design.references,
        "arrays": [name for name, values in arrays.items() if values is not None],
    }
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_CONTENTS, json.dumps(contents))
        for name in contents["arrays"]:  # type: ignore[attr-defined]
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, arrays[name], allow_pickle=False)


def load(path: PathLike, context: Mapping[str, Any]) -> Stored:
    try:
        stream = open(as_path(path), "rb")  # noqa: SIM115 (only opening is this error's cause)
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            contents = json.loads(archive.read(_CONTENTS))
            if contents["format"] != FORMAT:
                raise ValueError("it has another format")
            if contents["version"] > VERSION:
                raise FileError(
                    f"{path} has format version {contents['version']}, from a newer gqr. This one reads up to "
                    f"version {VERSION}: upgrade gqr."
                )
            return _rebuild(contents, {name: _read_array(archive, name) for name in contents["arrays"]}, context)
    except FileError:
        raise
    except Exception as error:  # Damage can surface as almost any error of zipfile, json or numpy.
        raise FileError(f"{path} is damaged, or is not a first stage that gqr saved ({error}).") from error


def _read_array(archive: zipfile.ZipFile, name: str) -> Any:
    with archive.open(f"{name}.npy") as member:
        values = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # Reading to the end also makes zipfile verify the checksum.
            raise ValueError(f"{name} has the wrong length")
    return values


def _rebuild(contents: dict[str, Any], arrays: dict[str, Any], context: Mapping[str, Any]) -> Stored:
    names, count = tuple(contents["group"]), len(arrays["sizes"])
    shape = (count, len(contents["quantiles"]), 1 + len(contents["varying"]))
    if arrays["fits"].shape != shape or any(len(values) != count for values in arrays.values()):
        raise ValueError("its arrays do not fit together")
    arrays["weight_sums"] = arrays.pop("totals")
    groups = Groups(
        names=names,
        labels={name: _unpack_keys(arrays[f"key{k}"], contents["keys"][k]) for k, name in enumerate(names)},
        numbers={},
        dropped=tuple(Loss(**loss) for loss in contents["dropped"]),
        **{name: arrays[name] for name in GROUP_ARRAYS},
    )
    columns = tuple(
        Column(c["name"], c["term"], c["role"], tuple(FactorColumn(*part) for part in c["parts"]))
        for c in contents["columns"]
    )
    recipe = Recipe(**{name: _unpack(value) for name, value in contents["recipe"].items()})
    summaries = Summaries(
        groups,
        Design(columns, recipe, contents["references"]),
        tuple(contents["quantiles"]),
        tuple(contents["varying"]),
        **{name: arrays[name] for name in ARRAYS if name in arrays},
    )
    return Stored(
        contents["formula"],
        tuple(contents["data_columns"]),
        contents["weights"],
        contents["min_df"],
        summaries,
        context,
    )


def _pack_keys(keys: pd.Index) -> tuple[Any, dict[str, Any]]:
    """Numbers and times keep their type. Anything else is kept as its text."""
    if isinstance(keys.dtype, np.dtype) and keys.dtype.kind in "biufmM":
        return keys.to_numpy(), {}
    if isinstance(keys, pd.DatetimeIndex):
        return keys.tz_convert(None).to_numpy(), {"zone": str(keys.tz)}
    if isinstance(keys, pd.PeriodIndex):
        return keys.asi8, {"period": keys.freqstr}
    codes, levels = keys.factorize()
    return codes, {"texts": [label(level) for level in levels.tolist()]}


def _unpack_keys(values: Any, kind: dict[str, Any]) -> pd.Index:
    if "texts" in kind:
        return pd.Index(kind["texts"]).take(values)
    if "period" in kind:
        return pd.PeriodIndex.from_ordinals(values, freq=kind["period"])
    return pd.DatetimeIndex(values, tz="UTC").tz_convert(kind["zone"]) if "zone" in kind else pd.Index(values)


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
