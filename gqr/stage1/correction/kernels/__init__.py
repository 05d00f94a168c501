"""The correction's compiled passes over rows.

Read in this order: moments (of each group's residuals), shuffling (what the refits are given), shuffles (the refits),
and what those call: ordering (the sorted residuals and the shuffled rows) and terms (the parts of the bias).
"""
