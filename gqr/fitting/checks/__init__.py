"""Refusals and warnings that need all the groups in view.

Read sample first: `fit_notes` lists every check of a fit. It calls small_groups (the bias of few rows) and mass_points
(ties in the outcome), which reads heaps. labels refuses look-alike values and lost controls. group_quantiles is for
the estimators whose second stage is a quantile regression.
"""
