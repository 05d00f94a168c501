"""From a table and a `Spec` to a `Sample`: the complete rows, sorted by group, and the columns of the design.

Read in this order: build (the whole step), complete_rows (which rows stay), grouping (their order, which sorting
finds), evaluation (each factor's values), design (factors multiplied into columns). groups and dropped are the records
that later steps read, bare_keys refuses a common slip, and at_new_values computes factors again after the fit. shared
lets several outcomes use one sample, further_columns looks up those that a fit did not read, and stata_dates reads
adoption dates from Stata.
"""
