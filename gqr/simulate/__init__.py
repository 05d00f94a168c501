"""Seeded, simulated data: the papers' designs, and stand-ins for their studies."""

from gqr.simulate.births import BirthTables, food_stamps
from gqr.simulate.designs import Simulation, chen_design, clp_design, panel_design
from gqr.simulate.trade import trade_wages, trade_zones

__all__ = [
    "BirthTables",
    "Simulation",
    "chen_design",
    "clp_design",
    "food_stamps",
    "panel_design",
    "trade_wages",
    "trade_zones",
]
