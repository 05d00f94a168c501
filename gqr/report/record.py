"""The plain record of a fit, which tables and figures read."""

from collections.abc import Mapping
from dataclasses import dataclass

from gqr.arrays import Floats
from gqr.inference.estimates import Estimates
from gqr.inference.strength import Strength
from gqr.sample.ledger import Ledger

# The treatment comes first, and the constant last.
KINDS = ("endogenous", "group-level", "micro", "constant")


@dataclass(frozen=True)
class Reading:
    """How the formula was read. Terms are the formula's, before dummies multiply them."""

    formula: str
    outcome: str
    group: tuple[str, ...]  # empty if the data had one row for each group
    micro: tuple[str, ...]
    group_level: tuple[str, ...]
    endogenous: tuple[str, ...]
    instruments: tuple[str, ...]
    absorbed: tuple[str, ...]
    cluster: tuple[str, ...]  # empty if the clusters are the groups


@dataclass(frozen=True)
class Fit:
    name: str  # short, for the head of a column
    title: str
    estimates: Estimates
    reading: Reading
    kinds: tuple[str, ...]  # each term's, from KINDS
    references: Mapping[str, list[str]]  # the levels that each i() term leaves out
    labels: Mapping[str, str]  # the data's own descriptions of columns
    nobs: int
    n_groups: int
    cluster_counts: tuple[int, ...]
    weights: str | None
    group_weights: str
    point: str | None  # where CLP and Chen take the group effect
    errors: str  # the kind of standard error
    strength: tuple[Strength, ...]
    j: Floats | None  # (quantiles,)
    j_df: int
    dropped: Ledger
    notes: tuple[str, ...]
