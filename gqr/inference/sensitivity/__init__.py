"""Intervals for an event study whose trends need not be parallel (Rambachan and Roth 2023). Read in this order:
conditional_test (of one effect under one bound), intervals (its inversion at each quantile, and the breakdown bound).
`results/sensitivity.py` finds the event study in a fit."""
