"""The bootstrap's random weights. They follow a cluster's label, so that two fits' draws can be paired."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from gqr.arrays import Floats
from gqr.stage2.clusters import Clustering

# Of a 64-bit hash, so many fit in a double beside the half that keeps a uniform variable inside (0, 1).
BITS = 52


@dataclass(frozen=True)
class ClusterWeights:
    """A label has the same weight in a draw, whichever other clusters the sample has."""

    hashes: np.ndarray  # (clusters,) of the labels; without any, of the positions
    seed: int

    @classmethod
    def of(cls, clustering: Clustering, seed: int) -> Self:
        columns = [clustering.labels[name].tolist() for name in sorted(clustering.labels)]
        by_cluster = zip(*(columns or [range(clustering.count)]), strict=True)
        texts = [repr([_as_text(value) for value in label]) for label in by_cluster]
        return cls(pd.util.hash_array(np.array(texts, object), categorize=False), seed)

    def draw(self, number: int) -> Floats:
        """Standard exponential variables `(clusters,)`."""
        salt = np.random.SeedSequence([self.seed, number]).generate_state(1, np.uint64)
        bits = pd.util.hash_array(self.hashes ^ salt) >> np.uint64(64 - BITS)
        return -np.log((bits + 0.5) / 2.0**BITS)


def _as_text(value: Any) -> str:
    """The same for equal labels of different types, such as 7 and 7.0."""
    if isinstance(value, Real) and value % 1 == 0:
        return str(round(value))
    if isinstance(value, pd.Timestamp) and value.tz is not None:
        return str(value.tz_convert("UTC"))
    return str(value)
