"""One model of a table, and its formats.

Read in this order: table_options (what was asked for), contents (the fits, terms and quantiles shown), grid (the
model), layout (from contents to a grid, with body, foot and note), table (what the user holds), formats/. numbers
rounds, own_rows holds the user's rows, shown_tests the p-values and sets under the estimates, and outcomes names fits
by their outcomes. population is the layout for effects on a population.
"""
