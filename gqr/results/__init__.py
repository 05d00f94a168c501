"""The objects that users hold. They read their arguments and leave the work to `inference` and `report`.

Read in this order: results (one fit), derived (the records that its `combine`, `bootstrap` and `instrument_regression`
make), difference, comparison (several fits by name), collection (how any set of fits is named), table and plot.
stepdown adjusts p-values over several fits, and shift_share makes the record of errors by sector.
`first_stage` stands alone, and the folder `saved` has the file of a fit.
sensitivity and plot_sensitivity serve those methods, and other_intervals reads a test's intervals for a figure.
"""
