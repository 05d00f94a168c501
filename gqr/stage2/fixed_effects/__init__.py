"""The fixed effects of fe().

Read in this order: absorb (which takes them out of a linear second stage), elimination (for levels too thinly linked
for that), sparse_dummies (for quantile regression, which cannot absorb them), blockwise (which factorises those
quickly in a large panel).
"""
