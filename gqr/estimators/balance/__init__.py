"""A trial's balance table: each covariate by arm, with differences from a regression on the arms and the blocks.

Read in this order: api (`gqr.balance`), covariates (the formula, and a column for each row of the table), comparisons
(the numbers), layout (the table).
"""
