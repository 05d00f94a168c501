"""The warning that a quantile sits on a mass point: a top code, a minimum wage or a binary outcome."""

from collections.abc import Iterator

import numpy as np

from gqr.arrays import Bools, Floats, Ints
from gqr.errors import GqrWarning, InferenceWarning, counted, listing
from gqr.inference.estimates import Estimates
from gqr.stage1.summaries import Summaries, are_means
from gqr.stage2.rounding import DOUBLE_ROUNDING


def mass_points(summaries: Summaries, estimates: Estimates) -> Iterator[GqrWarning]:
    """Quantiles that still have errors, but are one value in most groups, or in most groups of each year or state."""
    if are_means(summaries.quantiles):
        return
    mean_fits = summaries.chosen_fits[:, :, 0]
    has_errors = np.isfinite(estimates.std_errors).any(axis=0).reshape(mean_fits.shape[1], -1).any(axis=1)
    in_order = (np.sort(values) for values in mean_fits.T)
    tie_counts = np.array([_are_equal(values[1:], values[:-1]).sum() for values in in_order])
    has_many_ties = 4 * tie_counts >= len(mean_fits)
    found = [
        f"the quantile {summaries.quantiles[position]} is {where}"
        for position in np.flatnonzero(has_errors & has_many_ties)
        if summaries.quantiles[position] != "mean" and (where := _where_tied(mean_fits[:, position], summaries))
    ]
    if found:
        yield InferenceWarning(
            f"Of {counted(len(mean_fits), 'group')}, {listing(found, 3)}, as with a top code, a minimum wage or a "
            "binary outcome. Estimates and errors there rest on the other groups alone, and understate what moves "
            'beyond that value. Choose quantiles away from it, or fit the share beyond it with quantiles="mean".'
        )


def _where_tied(values: Floats, summaries: Summaries) -> str | None:
    median = np.sort(values)[len(values) // 2]
    count = int(_are_equal(values, median).sum())
    if 2 * count > len(values):
        return f"{median:g} in {count:,}"
    for name, codes in _partitions(summaries):
        sizes = np.bincount(codes)
        medians = values[np.lexsort((values, codes))][np.cumsum(sizes) - sizes + sizes // 2]
        count = int(_are_equal(values, medians[codes]).sum())
        # Each level's median equals itself, which is no evidence.
        if 2 * (count - len(sizes)) > len(values):
            return f"one value for each {name} in {count:,}"
    return None


def _partitions(summaries: Summaries) -> Iterator[tuple[str, Ints]]:
    """What a mass point may move with: a top code with the period, or a real minimum wage with the year."""
    for name, labels in summaries.groups.labels.items():
        yield name, labels.factorize()[0]
    for column, means in zip(summaries.columns, summaries.means.T, strict=True):
        if summaries.coordinate(column) is None:
            yield f"value of {column}", np.unique(means, return_inverse=True)[1]


def _are_equal(values: Floats, others: Floats) -> Bools:
    return np.abs(values - others) <= DOUBLE_ROUNDING * np.abs(others)
