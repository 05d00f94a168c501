"""The steps that every estimator shares, from a call's keywords to its `Results`.

Read in this order: pipeline (the whole of a fit), estimator (what the pipeline asks of a method), shared_options and
keywords (how options are declared), settings (how they are read), loading (from data to group summaries),
panel_unit (the default cluster), describe (what a summary says of a fit), one_stage (either stage alone), outcomes
(several in one call), named_calls (whose warning is whose), and checks/ (refusals and warnings).
"""
