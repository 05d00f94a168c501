"""`gqr.did` for few treated units: each cohort is compared with a weighted mixture of the units that never adopt.
Read in this order:

design           the balanced panel, its cohorts and donors, and the placebos that are dealt from the donors
study            each cohort's synthetic control, and the effects that follow, for the real cohorts and the placebos
method           what both methods refuse, and their `Solution` with its permutation test
sdid             method="synthetic": synthetic difference-in-differences at each quantile
distributional   method="distributional": one set of weights for whole quantile functions
simplex          the least-squares problems that give the weights
weights          the weights as a frame, and what a summary says of them and of the fit
plot_synthetic   the figure of a cohort beside its synthetic control and the placebos
"""
