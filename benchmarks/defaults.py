"""Two defaults, measured on simulated data: Chen with few groups to a level of fe(), and borrowed slopes.

python benchmarks/defaults.py
"""

import warnings

import numpy as np
import pandas as pd

import gqr

GROUP_QUANTILES = np.array([0.25, 0.5, 0.75])


def few_groups_to_a_level(per_level: int, is_skewed: bool, draws: int = 40) -> str:
    """The treatment adds 1, and doubles the spread across groups."""
    from scipy import stats

    shock = stats.expon(-np.log(2)) if is_skewed else stats.norm()  # Both have a median of zero.
    random = np.random.default_rng(0)
    estimates = []
    for _ in range(draws):
        level = np.arange(2000 // per_level).repeat(per_level)
        d = random.integers(0, 2, len(level))
        effects = random.normal(size=len(level))[level] + d + (1 + d) * shock.rvs(len(level), random_state=random)
        frame = pd.DataFrame({"level": level, "d": d, "q0.5": effects})
        options = {"method": "chen", "group_quantiles": GROUP_QUANTILES, "small_sample": True}
        estimates.append(gqr.second_stage("~ d + fe(level)", frame, **options).params.loc["d"].to_numpy())
    bias = np.mean(estimates, axis=0) - 1 - shock.ppf(GROUP_QUANTILES)
    return f"bias {bias.round(2)}, standard deviation {np.std(estimates, axis=0).round(2)}"


def borrowed_slopes(share_lacking: float, draws: int = 500) -> str:
    """No effect. The treated groups lack girls, and the others are half girls."""
    random = np.random.default_rng(0)
    group = np.arange(100).repeat(40)
    d = 1 * (group < 100 * share_lacking)
    rejections = 0
    for _ in range(draws):
        girl = (1 - d) * random.integers(0, 2, len(group))
        rows = pd.DataFrame({"g": group, "d": d, "girl": girl, "y": girl + random.normal(size=len(group))})
        rejections += gqr.clp("y ~ girl | d", rows, group="g", quantiles=0.5).pvalues.loc["d", 0.5] < 0.05
    return f"a 5% test rejects {rejections / draws:.1%}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", gqr.GqrWarning)
    for is_skewed in (False, True):
        for per_level in (4, 10):
            shocks = "exponential" if is_skewed else "normal"
            print(f"Chen, {per_level} groups a level, {shocks} shocks: {few_groups_to_a_level(per_level, is_skewed)}")
    print(f"CLP, half of the groups borrow: {borrowed_slopes(0.5)}")
