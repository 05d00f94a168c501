"""Staggered adoption: `gqr.did`. `api.did` calls `aggregations.fit_staggered`, which runs the first stage once and
the second for each `by=`. Read in this order:

estimator           the model, and `Did.fit`, which joins the rest
rollout             who is treated when
calendar            periods and dates of any type on one scale, with `written_dates` and `never_codes`
targets             which averages of the effects are reported
comparisons         what a method must say about how untreated outcomes are predicted
imputation          Borusyak, Jaravel and Spiess's method
changes             what methods share that compare changes since a base period
callaway_santanna   Callaway and Sant'Anna's, against units not yet treated or never treated
doubly_robust       their comparison with controls
doses               a folder: a treatment that has levels, and changes more than once
second_stage        the `Solution` of those `LinearMethod`s, with its refits and permutations
synthetic           a folder: two methods for few treated units, with errors from placebos
leave_out           the adjusted jackknife of that solution
aggregations        from the data to `Results`, and from one `by=` to another
pretrends           the test that the leads are zero
plot_rollout        the picture of units by periods
saved               what a saved fit keeps of all these

A new method is a subclass of `DidMethod`, listed in `estimator.DID_METHODS`.
"""

from gqr.estimators.did import saved  # noqa: F401 (it adds its records to the schema of saved fits)
