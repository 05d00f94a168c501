"""Refusals and warnings that need all the groups in view.

Read sample first: `fit_notes` lists every check of a fit. It calls small_groups (the bias of few rows). Ties in the
outcome take three files: heaps (what the rows show), stuck_quantiles (which quantiles the default leaves out) and
mass_points (their errors). labels refuses look-alike values and lost controls. group_quantiles is for the estimators
whose second stage is a quantile regression.
"""
