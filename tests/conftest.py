import os
from pathlib import Path

# The matrices here are small, so more threads would only spin. This must come before numpy is imported.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A test marked `must_run` fails where it would have skipped."""
    report = yield
    if report.skipped and not hasattr(report, "wasxfail") and item.get_closest_marker("must_run"):
        report.outcome = "failed"
        report.longrepr = f"This test must run in every clone. {report.longrepr[2]}"
    return report


@pytest.fixture(scope="session")
def data_file():
    def find(name):
        folder = os.environ.get("GQR_TEST_DATA")
        if not folder or not Path(folder, name).exists():
            pytest.skip(f"needs the real data set {name}, which is not shipped; set GQR_TEST_DATA to its folder")
        return Path(folder, name)

    return find


def simulate(seed=0, groups=120, sizes=(60, 95)):
    """Simulated people in uneven groups, in 30 states and 4 regions, with an endogenous treatment d.

    By default the groups are large enough for four micro terms with their own slopes.
    """
    random = np.random.default_rng(seed)
    level = pd.DataFrame(
        {"g": np.arange(groups), "state": np.arange(groups) % 30, "year": 2000 + np.arange(groups) // 30}
    )
    level["region"] = random.integers(0, 4, groups)
    level[["z", "z2", "z3", "c", "shock", "centre"]] = random.normal(size=(groups, 6))
    level["d"] = level.z + 0.5 * level.z2 + 0.5 * level.shock + 0.3 * random.normal(size=groups)
    level["d2"] = level.z3 - 0.7 * level.z2 + 0.3 * level.shock + 0.3 * random.normal(size=groups)
    level["gw"] = random.uniform(0.5, 3, groups)
    data = level.loc[level.index.repeat(random.integers(*sizes, groups))].reset_index(drop=True)
    rows = len(data)
    data["x"] = data.centre + random.normal(size=rows)
    data["x2"] = 0.5 * data.c + random.normal(size=rows) + random.normal(size=groups)[data.g]
    data["female"] = random.integers(0, 2, rows)
    data["age"] = random.integers(18, 65, rows)
    data["w"] = random.uniform(0.5, 2, rows)
    data["y"] = data.x + 0.5 * data.x2 + data.d + 0.3 * data.c + 0.5 * data.shock + random.normal(size=rows)
    return data


@pytest.fixture(scope="session")
def _people():
    return simulate()


@pytest.fixture
def people(_people):
    return _people.copy()


@pytest.fixture
def small_groups():
    return simulate(sizes=(15, 40))
