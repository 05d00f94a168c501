"""Seeded, simulated data: the papers' designs, and stand-ins for their studies."""

from gqr.simulate.designs import Simulation, chen_design, clp_design, panel_design

__all__ = ["Simulation", "chen_design", "clp_design", "panel_design"]
