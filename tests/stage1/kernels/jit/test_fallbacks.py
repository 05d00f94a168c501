"""gqr chooses its compiler once, on import, so each of these tests starts a process."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gqr
from gqr.stage1.kernels import jit

CHANGES = {
    "a name is gone": """
import numba.extending
numba.njit(lambda: 0)()  # numba imports the name itself, on its first compilation.
del numba.extending.lower_builtin
""",
    "an option is gone": """
from numba.core.cpu import CPUTargetOptions
CPUTargetOptions.no_cfunc_wrapper = None
""",
    "arrays are laid out anew": """
from llvmlite.ir import IRBuilder
multiply = IRBuilder.mul
def mul(self, index, width, *rest, **options):
    if sys._getframe(1).f_globals["__name__"] == "gqr.stage1.kernels.jit.internals":
        return index
    return multiply(self, index, width, *rest, **options)
IRBuilder.mul = mul
""",
}
# One real step, on a real workspace. To compile whole kernels on plain arrays would take most of a minute.
INNER_PRODUCT = """
import numpy as np
from gqr.stage1.kernels import jit
from gqr.stage1.kernels.design import inner
from gqr.stage1.kernels.workspace import OUTCOME, WEIGHT, workspace

@jit.entry
def mean_square(space):
    table = jit.bare(space).table
    return inner(table, 2, table[OUTCOME], table[OUTCOME])

space = workspace(2, 1, np.zeros(1, np.int64))
space.table[WEIGHT, :2] = [0.25, 0.75]
space.table[OUTCOME, :2] = [2, 4]
print(mean_square(space))
"""


def run(code, folder, **environment):
    script = folder / "script.py"
    script.write_text(code)
    paths = os.pathsep.join([str(Path(gqr.__file__).parents[1]), str(Path(__file__).parent)])
    environment = os.environ | {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": str(folder)} | environment
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    return done


def test_this_numba_runs_the_fastest_kernels():
    assert jit._COMPILER.name == "internals"


@pytest.mark.parametrize("change", CHANGES)
def test_when_numbas_internals_change_it_warns_and_uses_plain_arrays(change, tmp_path):
    done = run("import sys" + CHANGES[change] + INNER_PRODUCT, tmp_path)
    assert float(done.stdout) == 13
    assert done.stderr.decode().count("GqrWarning: gqr's fastest kernels do not work with numba") == 1


def results_of_every_kernel():
    """Weighted, heaped rows, with a constant group and one large enough for the simplex's window."""
    random = np.random.default_rng(0)
    group = np.repeat(np.arange(21), [700, *[30] * 20])
    data = pd.DataFrame({"g": group, "x": random.normal(size=len(group)), "d": np.cos(group)})
    data["w"] = random.integers(1, 3, len(group))
    data["y"] = np.where(group == 1, 3.0, np.round(data.x + data.d + random.normal(size=len(group))))
    options = {"group": "g", "weights": "w", "quantiles": [0.3, 0.5]}
    corrected = gqr.first_stage("y ~ x", data, bias_correction=True, **options).coefficients
    options["bias_correction"] = False  # Only then is Chen's first stage smoothed.
    with_errors = options | {"small_sample": True}  # The default errors would refit Chen 199 times.
    return [
        corrected,
        gqr.first_stage("y ~ x", data, **options).conf_int(),
        gqr.first_stage("y ~ 1", data, **options).coefficients,
        gqr.md("y ~ x | d", data[700:], slopes="common", **with_errors).tidy(),
        gqr.chen("y ~ x | d", data, group_quantiles=0.5, **with_errors).tidy(),
        gqr.chen("y ~ x | d", data, group_quantiles=0.5, kernel="epanechnikov", **with_errors).tidy(),
    ]


@pytest.mark.filterwarnings("ignore:.*On such a mass point:gqr.InferenceWarning")
def test_without_the_compiler_the_numbers_are_the_same(tmp_path):
    """As plain Python the kernels also have their indices checked."""
    code = f"""
import pickle, sys, warnings
warnings.filterwarnings("ignore", ".*On such a mass point")
from {Path(__file__).stem} import results_of_every_kernel
pickle.dump(results_of_every_kernel(), sys.stdout.buffer)
"""
    done = run(code, tmp_path, NUMBA_DISABLE_JIT="1")
    assert done.stderr == b""
    for interpreted, compiled in zip(pickle.loads(done.stdout), results_of_every_kernel(), strict=True):
        pd.testing.assert_frame_equal(interpreted, compiled, rtol=1e-8, atol=1e-10)
