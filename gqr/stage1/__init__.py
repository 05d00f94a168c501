"""The first stage: a quantile regression in each group, reduced to group summaries."""
