"""Synthetic difference-in-differences (Arkhangelsky, Athey, Hirshberg, Imbens and Wager 2021), at each quantile.

A cohort of N₁ units has the mean quantile q̄_t, with T₀ periods before adoption and T₁ from then on. On the simplex,

    ω minimises  Σ_{t ≤ T₀} (ω₀ + Σ_j ω_j q_jt − q̄_t)² + √(N₁T₁) σ² T₀ ‖ω‖²
    λ minimises  Σ_j (λ₀ + Σ_{t ≤ T₀} λ_t q_jt − the mean of q_jt after T₀)²

where j runs over the donors, and σ is the standard deviation of their changes from one earlier period to the next.
The effect in period t is the gap q̄_t − Σ_j ω_j q_jt, less the λ-weighted mean of the earlier gaps.
"""

import numpy as np

from gqr.arrays import Floats, Ints
from gqr.estimators.did.synthetic.design import Cohort
from gqr.estimators.did.synthetic.method import SyntheticMethod
from gqr.estimators.did.synthetic.simplex import closest_mixtures, ridge_mixtures
from gqr.estimators.did.synthetic.study import SyntheticControl
from gqr.stage2.rounding import DOUBLE_ROUNDING


class SyntheticDifferences(SyntheticMethod):
    method = "synthetic"
    name = "Synthetic DiD"
    title = "synthetic (Arkhangelsky and others)"
    needs = "two periods before its unit adopts"
    earlier_periods = 2  # σ takes a change

    def control(self, outcomes: Floats, matched: Floats, cohort: Cohort, donors: Ints) -> SyntheticControl:
        start = cohort.start
        observed = outcomes[:, :, cohort.units].mean(axis=2)
        of_donors = outcomes[:, :, donors]
        earlier, later = of_donors[:, :start], of_donors[:, start:]
        unit_weights = _unit_weights(earlier, observed[:, :start], len(cohort.units) * later.shape[1])
        distances = earlier - later.mean(axis=1, keepdims=True)
        period_weights = closest_mixtures((distances - distances.mean(axis=2, keepdims=True)).mT)
        mixture = (of_donors @ unit_weights[:, :, None])[:, :, 0]
        shift = (period_weights * (observed - mixture)[:, :start]).sum(axis=1, keepdims=True)
        return SyntheticControl(observed, mixture + shift, unit_weights, period_weights)


def _unit_weights(earlier: Floats, observed: Floats, treated_groups: int) -> Floats:
    """ω `(quantiles, donors)`, from the donors `(quantiles, earlier periods, donors)` and the cohort then."""
    noise = np.diff(earlier, axis=1).std(axis=(1, 2), ddof=1)
    # Donors whose changes are all the same fit equally well, and any ridge gives them equal weights.
    noise[noise <= DOUBLE_ROUNDING * np.abs(earlier).max(axis=(1, 2))] = np.inf
    ridge = treated_groups**0.25 * noise * np.sqrt(earlier.shape[1])
    distances = earlier - observed[:, :, None]
    return ridge_mixtures((distances - distances.mean(axis=1, keepdims=True)) / ridge[:, None, None])
