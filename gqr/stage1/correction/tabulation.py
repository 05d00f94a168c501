"""Tell a table of counts from a weighted sample, since the correction takes each row for one draw.

Two sampled rows that share their group and micro terms tie in the outcome at least as often as two rows taken from
anywhere. A table has merged such rows into one, so it has far fewer ties. The weights' own values say nothing of
that: survey weights are often whole numbers too. The test is gqr's own.

It can mistake a weighted panel for a table if the outcome rises by a step in every period, as age does.
`bias_correction=True` skips it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from gqr.arrays import Floats, Ints
from gqr.stage1.correction.rule import MOST_ROWS
from gqr.stage1.regressions import Regressions

# A table has under this share of the ties that chance would give: none if it has no other columns than the model's,
# and a half with one more dummy. A panel's period effects thin the ties too, so a higher share would catch samples.
MOST_OF_CHANCE = 0.6
# It also falls short by this many Poisson deviations, which a sample does a few times in 100,000.
DEVIATIONS = 4.0
# With fewer ties to expect for each row, nearly every count is one, and the two readings give much the same fit.
FEWEST_PER_ROW = 0.05


class TieCounts(NamedTuple):
    """Of the groups that could be corrected, and whose weights vary.

    A pair is two rows of one group that have the same micro terms.
    """

    row_count: int
    tied_pairs: float
    pairs: pd.Series  # by outcome, with half of each pair given to either row
    squared_pairs: float  # the sum of squares of the rows' halves
    has_whole_weights: bool

    @property
    def allow_counts(self) -> bool:
        """Whether the rows are just what counting equal observations would leave."""
        return self.has_whole_weights and not self.tied_pairs

    @classmethod
    def of(cls, regressions: Regressions) -> "TieCounts":
        if regressions.weights() is None:
            return cls(0, 0.0, pd.Series(dtype=float), 0.0, True)
        values, weights, starts = regressions.rows()
        assert weights is not None
        do_vary = np.minimum.reduceat(weights, starts[:-1]) < np.maximum.reduceat(weights, starts[:-1])
        groups = np.repeat(np.arange(len(do_vary)), np.diff(starts))
        is_taken = (do_vary & (regressions.sizes <= MOST_ROWS))[groups]
        outcomes = values[0, is_taken]
        cells = _codes(groups[is_taken], *values[1:, is_taken])
        halves = (np.bincount(cells)[cells] - 1) / 2
        repeats = np.bincount(_codes(cells, outcomes))
        return cls(
            row_count=len(outcomes),
            tied_pairs=float(repeats @ (repeats - 1) / 2),
            pairs=pd.Series(halves[halves > 0]).groupby(outcomes[halves > 0]).sum(),
            squared_pairs=float(halves @ halves),
            has_whole_weights=bool((weights == np.round(weights)).all()),
        )


def _codes(*columns: Floats | Ints) -> Ints:
    """The same number for rows that agree in every column."""
    return pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False).factorize()[0]


def is_table(parts: Sequence[TieCounts]) -> bool:
    """Whether tied rows have been merged, over all partitions."""
    by_part = [part.pairs for part in parts if len(part.pairs)]
    if not by_part:
        return False
    pairs = pd.concat(by_part).groupby(level=0).sum().to_numpy()
    # The number of pairs, times the chance that two different rows drawn from them have the same outcome.
    by_chance = (pairs @ pairs - sum(part.squared_pairs for part in parts)) / pairs.sum()
    if by_chance < FEWEST_PER_ROW * sum(part.row_count for part in parts):
        return False
    ties = sum(part.tied_pairs for part in parts)
    return bool(ties < min(MOST_OF_CHANCE * by_chance, by_chance - DEVIATIONS * np.sqrt(by_chance)))
