"""Seeded, simulated data: the papers' designs, small examples, and stand-ins for their studies.

Read in this order: designs (the papers' simulations), examples (a trial and a roll-out), trade and births (the two
studies), files (those in their published layouts), simulated_label (the mark that they carry).
"""

from gqr.simulate.births import BirthTables, food_stamps
from gqr.simulate.designs import Simulation, chen_design, clp_design, panel_design
from gqr.simulate.examples import roll_out, trial
from gqr.simulate.files import food_stamp_files, trade_files
from gqr.simulate.trade import trade_wages, trade_zones

__all__ = [
    "BirthTables",
    "Simulation",
    "chen_design",
    "clp_design",
    "food_stamp_files",
    "food_stamps",
    "panel_design",
    "roll_out",
    "trade_files",
    "trade_wages",
    "trade_zones",
    "trial",
]
