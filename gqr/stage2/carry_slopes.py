"""The former name of `Solution.with_common_slopes`, until its callers have changed."""

from gqr.stage2.solution import Solution

carry_slopes = Solution.with_common_slopes
