"""What tests expect of gqr: its warnings, of which any other stays an error, and its random weights."""

from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

import gqr
from gqr.inference.resampling.reweighting import ClusterWeights
from gqr.stage2.clusters import Clustering

# Of own slopes in small groups.
FEW_ROWS = "rows for each coefficient"


@contextmanager
def warnings_matching(*patterns):
    """Each pattern must match one of the block's warnings, and each warning a pattern. None stands for no pattern."""
    with ExitStack() as stack:
        for pattern in filter(None, patterns):
            # pytest.warns issues again what it did not match, and so hands that to the next one out.
            stack.enter_context(pytest.warns(gqr.GqrWarning, match=pattern))
        yield


# For tests of something else, whose skewed regressors or weights, or few groups, rightly earn this warning.
leveraged = pytest.mark.filterwarnings("ignore:.*Few effective clusters:gqr.InferenceWarning")


def bootstrap_weights(clusters, seed, draws):
    """`(draws, clusters)`: those that the bootstrap gives the clusters labelled 0, 1, 2, ..."""
    weights = ClusterWeights.of(Clustering(np.arange(clusters), {}), seed)
    return np.array([weights.draw(number) for number in range(draws)])
