"""Figures, which need the `plot` extra.

Read in this order: effects (the figure of one or several fits), series (its numbers), layers (the fits on one axes, and
the legend), curves (the drawing), unbounded (infinite ends), canvas (axes and styles). groups draws the first stage.
"""
