"""Worked replications: the papers' simulation tables, the China trade shock, and food stamps.

They estimate through gqr's public functions alone, so each is a template for a study of your own.
"""

from gqr.replicate.birth_weight import food_stamps
from gqr.replicate.china_trade import adh
from gqr.replicate.monte_carlo import tables
from gqr.replicate.output import Replication

__all__ = ["Replication", "adh", "food_stamps", "tables"]
