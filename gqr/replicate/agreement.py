"""Set simulated statistics beside the published ones, in Monte Carlo standard errors."""

from collections.abc import Iterator, Mapping
from importlib.resources import files
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from gqr.arrays import Floats
from gqr.replicate.experiments import CHEN, DECILES, TAILS, Draw, Experiment

PUBLISHED_DRAWS = {"clp": 1000, "md": 10_000, "chen": 1000}
CELLS: dict[str, list[tuple[float, float]]] = {
    "clp": [(quantile, np.nan) for quantile in DECILES],
    "md": [(quantile, np.nan) for quantile in TAILS],
    "chen": list(product(CHEN, CHEN)),
}
RESAMPLES = 200
NO_MOMENTS = "With 25 groups, the just-identified IV estimator has no finite moments."
UNSTATED = "With 10 rows a group, RE-OI depends on a bandwidth that the paper does not state."
APART = "Of Chen's tables, only the biases of Table I are counted."


def published() -> pd.DataFrame:
    with files(__package__).joinpath("published.csv").open(encoding="utf-8") as stream:
        table = pd.read_csv(stream, comment="#")
    return table.assign(paper=table.table.str.partition("_")[0])


def experiment_of(row: Any) -> Experiment:
    return Experiment(row.paper, row.design, int(row.groups), int(row.size))


def _statistic(name: str, samples: list[Floats]) -> Floats:
    """From `(draws, 1 or 2, cells)` for one estimator, or for the two that a ratio compares."""
    first = samples[0]
    if name == "bias":
        return np.nanmean(first[:, 0], axis=0)
    if name == "sd":
        return np.nanstd(first[:, 0], axis=0, ddof=1)
    if name == "mse":
        return (first[:, 0] ** 2).mean(axis=0) / (samples[1][:, 0] ** 2).mean(axis=0)
    if name == "length":
        return np.median(first[:, 1], axis=0) / np.median(samples[1][:, 1], axis=0)
    return (np.abs(first[:, 0]) <= first[:, 1] if name == "coverage" else first[:, 0] < 0.05).mean(axis=0)


def _reason_apart(row: Any) -> str:
    is_iv = row.design == "endogenous" and row.estimator != "Pooled QR"
    if row.paper == "chen" and (is_iv or row.statistic == "sd"):
        return APART
    if is_iv and row.groups == 25 and row.statistic in ("bias", "sd", "mse"):
        return NO_MOMENTS
    return UNSTATED if row.estimator == "RE-OI" and row.size == 10 else ""


def compare(targets: pd.DataFrame, draws: Mapping[Experiment, Draw]) -> pd.DataFrame:
    """One row for each published cell."""
    return pd.DataFrame([cell for row in targets.itertuples() for cell in _cells(row, draws[experiment_of(row)])])


def _cells(row: Any, draw: Draw) -> Iterator[dict[str, Any]]:
    samples, texts = [draw[name] for name in row.estimator.split("/")], row.values.split()
    count, theirs = len(samples[0]), PUBLISHED_DRAWS[row.paper]
    ours, printed = _statistic(row.statistic, samples), np.array(texts, np.float64)
    if row.statistic in ("coverage", "rejection"):
        share = (count * ours + theirs * printed + 0.5) / (count + theirs + 1)
        variance = share * (1 - share)
    else:  # The variance for a single draw, by resampling the draws.
        picks = np.random.default_rng(0).integers(0, count, (RESAMPLES, count))
        variance = count * np.var(
            [_statistic(row.statistic, [sample[pick] for sample in samples]) for pick in picks], axis=0
        )
    errors = np.sqrt(variance * (1 / count + 1 / theirs))
    unsolved = np.isnan(samples[0][:, 0]).sum(axis=0)
    for k, (quantile, group_quantile) in enumerate(CELLS[row.paper]):
        gap, rounding = ours[k] - printed[k], 0.5 * 10.0 ** -len(texts[k].partition(".")[2])
        yield {
            **{
                name: getattr(row, name)
                for name in ("paper", "table", "design", "groups", "size", "estimator", "statistic")
            },
            "quantile": quantile,
            "group_quantile": group_quantile,
            "simulated": ours[k],
            "published": printed[k],
            "monte_carlo_error": errors[k],
            "difference": np.sign(gap) * max(abs(gap) - rounding, 0) / errors[k],
            "unsolved": unsolved[k],
            "counted": not _reason_apart(row) and not np.isnan(printed[k]),
            "remark": _reason_apart(row),
        }
