"""The joint first stage: one quantile regression with an intercept for each group, and slopes common to all."""
