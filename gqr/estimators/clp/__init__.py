"""Chetverikov, Larsen and Palmer's estimator. Read estimator first. random_coefficients is its extension to effects
that differ between groups.
"""
