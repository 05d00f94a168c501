"""The settings of smoothed quantile regression, for the kernel and for its twin on sparse dummies. No numba here."""

# The equations are means of scores in [-1, 1] times orthonormal columns, so they have no units.
SOLVED = 1e-11
# What the exact fit counts as a tie may be as flat here, and is accepted once the steps run out.
FLAT = 1e-8
ITERATIONS = 300
# A step is bounded by about this many bandwidths, plus the mean absolute residual.
LEAST_RADIUS = 30.0
# As shares of the objective's slope at the start of a step: how far a full step may overshoot, and how much
# may be left after a shorter one.
OVERSHOOT = 0.2
SLOPE_LEFT = 0.7
# Enough to shorten a step by 1e-24.
BISECTIONS = 80
# The standard normal's interquartile range.
NORMAL_IQR = 1.349
