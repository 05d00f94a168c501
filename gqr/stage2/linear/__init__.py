"""Linear second stages: 2SLS and GMM on the rows of the groups' R factors.

Read in this order: stacking (summaries as rows), system (outcomes, regressors and instruments, checked for rank), iv
(the fit and its influences), linear_form (estimates as weighted sums of the outcomes). keys, basis and outcomes are
parts of a system. within_group makes one from a single group's rows.
"""
