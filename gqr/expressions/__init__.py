"""R's operators and functions, evaluated on columns.

Read in this order: variables (a column of the data), run (a factor's code, run on variables), computed (what it
returned), values (that as numeric columns or categories), term_state (the levels, means and knots to reuse on other
rows). The code may call operators, functions (row by row), stateful (those that depend on other rows) and dummies.
codes numbers distinct values, and lookalikes finds two spellings of one.
"""
