import subprocess
import sys
import threading

import numpy as np
import pytest
import textbook
from scipy import stats

from gqr.stage1 import engine
from gqr.stage1.kernels import normal
from gqr.stage1.regressions import make_batch


def test_progress_shows_when_asked_and_not_in_a_pipe(people, capsys):
    textbook.first_stage("y ~ x", people, group="g")
    assert capsys.readouterr().err == ""
    textbook.first_stage("y ~ x", people, group="g", progress=True)
    assert "first stage" in capsys.readouterr().err


def test_ctrl_c_halts_the_running_kernels_and_cancels_the_rest(monkeypatch):
    started, calls = threading.Event(), []

    def kernel(batch, groups, space, first, last):
        while len(groups) and not space.halt[0]:
            started.set()
        calls.extend(groups)

    def interrupted(*_):
        started.wait()
        raise KeyboardInterrupt

    monkeypatch.setattr(engine, "wait", interrupted)
    batch = make_batch(np.zeros((1, 10**5)), None, np.arange(101) * 1000, np.zeros((100, 0), bool))
    with pytest.raises(KeyboardInterrupt):
        engine.run(kernel, batch, np.arange(100), 1000, engine.ThreadOptions(2), "")
    assert 0 < len(calls) < 50


def test_importing_gqr_leaves_the_slow_libraries_for_later():
    slow = {"numba", "linearmodels", "formulaic", "scipy.stats", "matplotlib", "dask"}
    code = f"import gqr, sys; print({slow} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.strip()
        == "set()"
    )


def test_the_polynomials_are_the_normal_density_and_tail():
    grid = np.linspace(0, normal.FAR, 500)
    densities = np.array([normal.density.py_func(point) for point in grid])
    np.testing.assert_allclose(densities, stats.norm.pdf(grid), rtol=1e-12)
    np.testing.assert_allclose(
        densities * [normal.mills_ratio.py_func(point) for point in grid], stats.norm.sf(grid), rtol=1e-12
    )
