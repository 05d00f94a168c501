"""Exact quantile regressions on all groups together, by the first stage's own kernel."""

from dataclasses import replace

import numpy as np

from gqr.arrays import Floats
from gqr.stage1.coefficients import back_substitute
from gqr.stage1.regressions import Regressions, factorise_groups, make_batch
from gqr.threads import ONE_THREAD

# With fewer rows, the two small fits of a shortcut take as long as the one over all rows.
SHORTCUT_ROWS = 30_000
# The band holds this many times the rows of the subsample, which is about four of its standard errors to either side.
BAND = 3.0
# Rows that turn out to have crossed the fit join the band, so many times at most.
REPAIRS = 3


class ExactRegression:
    """On a constant and `columns` `(columns, rows)`, for one outcome after another. Each thread needs its own.

    A column that the earlier ones span gets a coefficient of zero.
    """

    def __init__(self, columns: Floats, weights: Floats) -> None:
        self.columns = columns
        self.weights = weights
        self._regressions: Regressions | None = None

    def _factorised(self) -> Regressions:
        columns, weights = self.columns, self.weights
        batch = make_batch(
            row_values=np.vstack([np.zeros(len(weights)), columns]),
            weights=weights,
            starts=np.array([0, len(weights)]),
            varies=np.ones((1, len(columns)), bool),
        )
        factorisation = factorise_groups(batch, ONE_THREAD)
        return Regressions(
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
        self._regressions = self._regressions or self._factorised()
        regressions = replace(self._regressions, quantiles=quantiles)
        regressions.batch.values[0] = outcome
        return back_substitute(regressions.r_factors, regressions.exact())[0]

    def fit_near(self, outcome: Floats, quantile: float, guess: Floats) -> Floats:
        """The same at one quantile, sooner. The simplex starts at zero, so it is asked for the move from the guess.

        Of a set of minimisers it may give any. Under the bootstrap's weights there is only one.
        """
        residuals = _less(outcome, guess, self.columns)
        move = self._by_shortcut(residuals, quantile) if len(outcome) >= SHORTCUT_ROWS else None
        return guess + (self.fit(residuals, np.array([quantile]))[0] if move is None else move)

    def _by_shortcut(self, outcome: Floats, quantile: float) -> Floats | None:
        """Portnoy and Koenker's (1997): fit a subsample, and then the band around that fit. None if it would not pay.

        The rows on either side of the band enter as their mean. That understates their loss unless they keep their
        side, so a fit at which they do is best for all rows.
        """
        columns, weights, row_count = self.columns, self.weights, len(outcome)
        stride = int(row_count / ((1 + len(columns)) * row_count) ** (2 / 3))
        if stride < 3 * BAND:
            return None
        quantiles, sampled = np.array([quantile]), slice(None, None, stride)
        start = ExactRegression(columns[:, sampled], weights[sampled]).fit(outcome[sampled], quantiles)[0]
        residuals = _less(outcome, start, columns)
        reach = np.quantile(np.abs(residuals[sampled]), BAND / stride)
        is_below, is_above = residuals < -reach, residuals > reach
        for _ in range(1 + REPAIRS):
            band = np.flatnonzero(~(is_below | is_above))
            if 2 * len(band) > row_count:
                return None
            sides = np.array([weights * is_on_side for is_on_side in (is_below, is_above) if is_on_side.any()])
            totals = sides.sum(axis=1)
            reduced = ExactRegression(
                np.hstack([columns[:, band], columns @ sides.T / totals]), np.append(weights[band], totals)
            )
            move = reduced.fit(np.append(residuals[band], sides @ residuals / totals), quantiles)[0]
            moved = _less(residuals, move, columns)
            has_crossed = (is_below & (moved > 0)) | (is_above & (moved < 0))
            if not has_crossed.any():
                return start + move
            is_below &= ~has_crossed
            is_above &= ~has_crossed
        return None


def _less(outcome: Floats, coefficients: Floats, columns: Floats) -> Floats:
    fitted = coefficients[1:] @ columns
    fitted += coefficients[0]
    return np.subtract(outcome, fitted, out=fitted)
