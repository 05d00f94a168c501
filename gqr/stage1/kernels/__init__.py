"""Compiled solvers. They take whole batches of groups, release the GIL and never allocate.

Read in this order: workspace (their memory), design (a group's QR), exact (its quantile regressions), and the parts of
that simplex: vertex, edges, simplex, and for larger groups newton and window. plain fits groups without regressors, by
selection. smoothed and powell start from the exact fit, and use spread and normal. ranks places rows among the fitted
quantiles. `jit/` compiles all.
"""
