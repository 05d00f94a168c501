"""Worked replications: the papers' simulation tables, the China trade shock, and food stamps.

Read in this order: china_trade/ (the shortest study), birth_weight/, simulations/. They share inputs and output. They
estimate through gqr's public functions alone, so each is a template for a study of your own.
"""

from gqr.replicate.birth_weight.study import food_stamps
from gqr.replicate.china_trade.study import adh
from gqr.replicate.output import Replication
from gqr.replicate.simulations.monte_carlo import tables

__all__ = ["Replication", "adh", "food_stamps", "tables"]
