"""The default errors, `small_sample="auto"`: the cluster jackknife with each term's own degrees of freedom and scale.

`stage2/leave_out.py` has the rule. Then read in this order: adjust (which route a fit takes), linear (2SLS), leverage
(its algebra) and crossing (the fixed effects in that), gmm, twin (estimators that are not linear), ties (mass points),
derived (combinations and bootstraps), words. The route of `gqr.did` is in `estimators/did/leave_out.py`.
"""
