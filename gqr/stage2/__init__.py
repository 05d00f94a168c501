"""The second stage: regressions across groups, on their summaries alone.

Read in this order: solution (what an estimator returns), cells and clusters (its axes), group_effect (the outcome),
`linear/` (2SLS and GMM), `fixed_effects/`, `quantile/` (quantile regression across groups).

Then as needed: common_slopes and pooled_spread (the errors that they add), borrowed_slopes (for a group that lacks a
level), endogenous_within (a refusal), reassignment (refits for the permutation test), arms (what that test leaves in
place), shifted_t (its statistic under a constant effect), placebos (untreated units that stand in for treated ones),
rounding, leave_out (the rule of the default errors), sparse_weights (sums over a roll-out's influence weights).
"""
