"""Expect a test's warnings. Any other warning stays an error."""

from contextlib import ExitStack, contextmanager

import pytest

import gqr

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
leveraged = pytest.mark.filterwarnings("ignore:Few effective clusters:gqr.InferenceWarning")
