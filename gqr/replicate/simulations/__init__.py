"""The three papers' simulation tables.

Read in this order: monte_carlo (the whole run), experiments (one draw of each), agreement (our statistics beside
published.csv), report.
"""
