"""How well the instruments explain each endogenous term within each group, where the first stage is instrumented."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gqr.errors import GqrWarning, IdentificationError, InferenceWarning, counted
from gqr.inference.instruments.strength import EXACT, Strength, conditional_columns
from gqr.inference.instruments.weak_terms import WEAK_F
from gqr.stage1.summaries import Summaries
from gqr.stage2.linear.system import System
from gqr.stage2.linear.within_group import summarised_system


def group_strength(summaries: Summaries) -> pd.DataFrame | None:
    """`Strength`'s fields for each group and each term that is instrumented in it, indexed by the groups' keys."""
    if not summaries.fitter.instruments_slopes:
        return None
    is_endogenous = [False, *(column.role == "endogenous" for column in summaries.varying_columns)]
    groups, strengths = [], []
    for group in np.flatnonzero(summaries.has_rank[:, is_endogenous].any(axis=1)).tolist():
        for strength in _classical(summarised_system(summaries, group), summaries.effective_sizes[group]):
            groups.append(group)
            strengths.append(strength)
    return pd.DataFrame(strengths, summaries.groups.index.take(groups))


def _classical(system: System, size: float) -> Iterator[Strength]:
    """The F statistics of rows that are independent and of equal variance."""
    from scipy.special import fdtrc

    terms = system.model.endogenous
    columns = system.endogenous_columns()
    columns = np.hstack([columns, conditional_columns(system, columns)])
    r_squared = ((system.z.q.T @ columns) ** 2).sum(axis=0) / (columns**2).sum(axis=0)
    residual_df = max(size - len(system.z), 1.0)
    wald = residual_df * r_squared / np.maximum(1 - r_squared, EXACT)
    for position, term in enumerate(terms):
        f_statistic = wald[position] / system.excluded_count
        yield Strength(
            term=term.name,
            f_statistic=f_statistic,
            df=system.excluded_count,
            p_value=fdtrc(system.excluded_count, residual_df, f_statistic),
            partial_r_squared=r_squared[position],
            conditional_f=wald[len(terms) + position] / (system.excluded_count - len(terms) + 1),
        )


def medians(by_group: pd.DataFrame) -> pd.DataFrame:
    """A row for each term."""
    return by_group.groupby("term", sort=False).median().reset_index()


def weak_within_groups(by_group: pd.DataFrame | None) -> Iterator[GqrWarning | str]:
    """A note of each term's strength, which is a warning if the median group's is too low."""
    if by_group is None:
        return
    statistic = "conditional F" if by_group.term.nunique() > 1 else "F"
    for term, own in by_group.groupby("term", sort=False):
        median, needed = own.conditional_f.median(), _needed_f(len(own), own.df.median())
        facts = f"the median {statistic} is {median:.1f}, and {counted(len(own), 'group')} need {needed:,.0f}"
        if median >= needed:
            yield f"Of the instruments for {term} within groups, {facts}."
            continue
        yield InferenceWarning(
            f"The instruments for {term} are weak within groups: {facts}. Each group's slope is then biased, and more "
            "groups narrow the interval but leave that bias. Use fewer and larger groups, or stronger instruments."
        )


def _needed_f(group_count: int, instrument_count: float) -> float:
    """At which the bias of the groups' mean slope is about half of its standard error. The rule is gqr's own.

    With k instruments, Nagar's bias of one slope is ρ(k − 2)/√(kF) of its standard deviation, for the correlation ρ of
    the term with the outcome's shock, here a half. For quantiles it is only a guide, so no k counts for less than one.
    """
    return max(WEAK_F, group_count * max((instrument_count - 2) ** 2 / instrument_count, 1.0))


def refuse_weak_within_groups(summaries: Summaries) -> None:
    for note in weak_within_groups(group_strength(summaries)):
        if isinstance(note, GqrWarning):
            raise IdentificationError(f'{note} To fit it all the same, name a model, as with model="pooled".')
