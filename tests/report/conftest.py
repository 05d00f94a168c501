from dataclasses import replace

import numpy as np
import pytest
import textbook

import gqr
from gqr.report.record import Fit

FORMULA = "y ~ x | c | d ~ z + z2"


@pytest.fixture(scope="session")
def fits(_people):
    return textbook.compare(FORMULA, _people, group="g", cluster="state", gmm=True)


@pytest.fixture(scope="session")
def fine(_people):
    """19 quantiles and 9 group quantiles."""
    return textbook.compare(
        FORMULA, _people, group="g", quantiles=np.arange(1, 20) / 20, group_quantiles=np.arange(1, 10) / 10
    )


@pytest.fixture(scope="session")
def mean(_people):
    return textbook.md(FORMULA, _people, group="g", cluster="state", quantiles="mean")


@pytest.fixture(scope="session")
def degenerate(fits):
    """Estimates alone, with no error at the median and no solution above it."""
    estimates = fits["md"]._estimates
    values, influences = estimates.values.copy(), estimates.influences[0].values.copy()
    values[:, 3:] = np.nan
    influences[:, :, 2:] = np.nan
    ways = (replace(estimates.influences[0], values=influences),)
    return gqr.Results(Fit(replace(estimates, values=values, influences=ways)))
