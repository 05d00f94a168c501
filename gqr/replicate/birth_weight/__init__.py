"""Food stamps and birth weight, after Melly and Pons.

Read in this order: study (all the estimation), data (the sample), natality and residence (the birth files), report
(tables and figures), published_curves (the paper's own estimates).
"""
