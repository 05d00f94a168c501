"""How many clusters an estimate really rests on.

A linear estimate is Σ v·q over groups. With L_c = Σ v² in cluster c, the effective number is (ΣL)²/ΣL²: the
number of clusters if all count alike, and near one if a single cluster is treated.
"""

import numpy as np

from gqr.arrays import Floats
from gqr.stage2.solution import Solution

# With 50 states of which six are treated there are about 8, and a 5% test rejects 8% of the time.
FEW_EFFECTIVE_CLUSTERS = 10


def effective_clusters(solution: Solution, combinations: Floats | None = None) -> Floats | None:
    """By term, the smallest over quantiles and ways of clustering; None if the solution has no linear form.

    `combinations` `(new terms, terms)` asks for those of linear combinations.
    """
    counts = []
    for form in solution.linear_forms:
        for by_cluster in form.cluster_squares([way.codes for way in solution.clusters.clusterings[:2]], combinations):
            shares = by_cluster / by_cluster.sum(axis=1, keepdims=True)
            counts.append(1 / (shares**2).sum(axis=1))
    return np.min(counts, axis=0) if counts else None
