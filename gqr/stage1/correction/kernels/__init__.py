"""The correction's compiled passes over rows: moments (of each group's residuals), then shuffles (its refits).

While it refits, shuffles calls on division, for how the bias moves with the pooled spread through those residuals.
"""
