"""The route for a continuous outcome: each row moves by the effect at its rank. Read in this order:

route   the refit at 50 quantiles, and the population of the moved rows
ranks   each row's rank within its group, and the effect that it takes there
jitter  how a rounded outcome is fitted
"""
