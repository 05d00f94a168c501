"""gqr.stepdown, and how a table reads its frame."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gqr.errors import OptionError
from gqr.inference.estimates import Estimates, Terms
from gqr.inference.resampling.draws import Draws
from gqr.inference.stepdown import adjusted_p_values, require_matching_clusters
from gqr.results.collection import Member, collect
from gqr.results.results import Results

ADJUSTED = "p_value_adjusted"
NAME_IN_TABLES = "Romano-Wolf adjusted"
# A frame may have been through a file that rounds it.
_SAME_P_VALUE = 1e-5


def stepdown(
    fits: Results | Sequence[Any] | Mapping[Any, Any], term: Terms, *, draws: int = 10_000, seed: int = 0
) -> pd.DataFrame:
    """Romano and Wolf's p-values, adjusted for testing a term in all the fits and at all their quantiles.

    Rejecting where they are under 5% makes any false rejection at most about 5% likely. They use the estimates'
    correlations, from influences matched by cluster label, and so are never above Holm's.

    Parameters
    ----------
    fits : Results, Comparison, or a list or dict of them
        All clustered on the same columns. Their samples may differ.
    term : str or list of str
        The terms of the family, which every fit must have. A variable stands for its dummies.
    draws, seed : int
        For the simulated largest t-values.

    Returns
    -------
    DataFrame
        With the columns fit, term, quantile, p_value and p_value_adjusted. `gqr.table` takes it as `tests=`. An
        estimate that has no p-value is no part of the family.

    Examples
    --------
    >>> fits = gqr.md("c(score, reading) ~ income | treated", gqr.simulate.trial().data, group="school", quantiles=0.5)
    >>> adjusted = gqr.stepdown(fits, "treated")
    >>> adjusted.round(2)
           fit     term  quantile  p_value  p_value_adjusted
    0    score  treated       0.5      0.0               0.0
    1  reading  treated       0.5      1.0               1.0
    >>> table = gqr.table(fits, keep="treated", tests=adjusted)
    """
    chosen = Draws.read(draws=draws, seed=seed)
    by_name = {member.named.full_name: member.named.fit.estimates for member in collect(fits, "stepdown test")}
    require_matching_clusters(by_name)
    family, frames = [], []
    for name, estimates in by_name.items():
        try:
            terms = estimates.find(term)
        except OptionError as error:
            raise OptionError(f"For {name}: {error}") from None
        family.append((estimates, terms))
        columns = {"fit": name, **estimates.key_columns(terms), "p_value": estimates.p_values[terms].ravel()}
        frames.append(pd.DataFrame(columns))
    frame = pd.concat(frames, ignore_index=True)
    frame = frame[[*frame.columns.drop("p_value"), "p_value"]]
    return frame.assign(**{ADJUSTED: adjusted_p_values(family, chosen)})


def is_stepdown(source: Any) -> bool:
    return isinstance(source, pd.DataFrame) and {"fit", "term", "p_value", ADJUSTED} <= set(source.columns)


def frames_by_fit(name: str, frame: pd.DataFrame, members: Sequence[Member]) -> list[pd.DataFrame | None]:
    """Each fit's adjusted p-values. It is known by its own p-values, since a table may name it otherwise."""
    parts = {fit: frame[frame["fit"] == fit] for fit in frame["fit"].unique()}
    frames = []
    for member in members:
        own = member.named.full_name
        candidates = [parts[own]] if own in parts else []
        found = next(
            (part for part in (*candidates, *parts.values()) if _is_of(part, member.named.fit.estimates)), None
        )
        if found is None and candidates:
            raise OptionError(f"The test {name!r} has other p-values than the fit {own!r}.")
        frames.append(None if found is None else found.assign(p_value=found[ADJUSTED]))
    if all(found is None for found in frames):
        raise OptionError(f"The test {name!r} is of none of this table's fits.")
    return frames


def _is_of(part: pd.DataFrame, estimates: Estimates) -> bool:
    keys = ["term", *estimates.cells.names]
    if not set(keys) <= set(part.columns):
        return False
    try:
        places = [(estimates.find_one(term), estimates.cells.find(*cell)) for term, *cell in part[keys].to_numpy()]
    except OptionError:
        return False
    own = [estimates.p_values[place] for place in places]
    return np.allclose(part["p_value"], own, rtol=_SAME_P_VALUE, atol=0, equal_nan=True)
