"""Exact quantile regressions on all groups together, by the first stage's own kernel."""

from dataclasses import replace

import numpy as np

from gqr.arrays import Floats
from gqr.stage1.coefficients import back_substitute
from gqr.stage1.regressions import Regressions, factorise_groups, make_batch
from gqr.threads import ThreadOptions

ONE_THREAD = ThreadOptions(count=1)


class ExactRegression:
    """On a constant and `columns` `(columns, rows)`, for one outcome after another. Each thread needs its own.

    A column that the earlier ones span gets a coefficient of zero.
    """

    def __init__(self, columns: Floats, weights: Floats) -> None:
        self.columns = columns
        batch = make_batch(
            row_values=np.vstack([np.zeros(len(weights)), columns]),
            weights=weights,
            starts=np.array([0, len(weights)]),
            varies=np.ones((1, len(columns)), bool),
        )
        factorisation = factorise_groups(batch, ONE_THREAD)
        self.regressions = Regressions(
            batch=batch,
            groups=np.arange(1),
            r_factors=factorisation.r_factors,
            least_squares=factorisation.least_squares,
            quantiles=np.empty(0),
            threads=ONE_THREAD,
            describe_group=lambda _: "all groups together",
        )

    def fit(self, outcome: Floats, quantiles: Floats) -> Floats:
        """The coefficients `(quantiles, 1 + columns)`."""
        regressions = replace(self.regressions, quantiles=quantiles)
        regressions.batch.values[0] = outcome
        return back_substitute(regressions.r_factors, regressions.exact())[0]

    def fit_near(self, outcome: Floats, quantile: float, guess: Floats) -> Floats:
        """The same at one quantile, sooner. The simplex starts at zero, so it is asked for the move from the guess."""
        residuals = outcome - guess[0] - guess[1:] @ self.columns
        return guess + self.fit(residuals, np.array([quantile]))[0]
