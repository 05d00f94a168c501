"""The correction's compiled passes over rows: moments (of each group's residuals), then shuffles (its refits)."""
