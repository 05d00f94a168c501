"""Measurements that need a process of their own: start-up, memory and Ctrl-C."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable

import psutil

SMALL_FIT = "gqr.first_stage('y ~ z', gqr.simulate.clp_design(50, 25).data, group='group', bias_correction=False)"
LONG_FIT = """
import gqr, numpy as np
from benchmarks.speed.designs import groups_of
data, formula = groups_of(np.array([1_000_000] + [200] * 5000), 5)
gqr.first_stage(formula, data.tail(400), group="g")
print(flush=True)
gqr.first_stage(formula, data, group="g", quantiles=np.arange(1, 1000) / 1000)
"""


def output_of(code: str, **environment: str) -> str:
    return subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True, check=True
    ).stdout


def _timed(setup: str, code: str, clock: str = "perf_counter", **environment: str) -> float:
    return float(
        output_of(
            f"import time; {setup}; start = time.{clock}(); {code}; print(time.{clock}() - start)",
            **environment,
        )
    )


def _first_and_later_fit(formula: str) -> tuple[float, float]:
    """Processor seconds with nothing in numba's cache, and then seconds by the clock in a later process."""
    setup = "import gqr; data = gqr.simulate.clp_design(50, 50).data"
    fit = f"gqr.first_stage({formula!r}, data, group='group', bias_correction=False)"
    with tempfile.TemporaryDirectory() as cache:
        return _timed(setup, fit, "process_time", NUMBA_CACHE_DIR=cache), _timed(setup, fit, NUMBA_CACHE_DIR=cache)


def start_up() -> dict[str, float]:
    first, cached = _first_and_later_fit("y ~ z")
    without_terms, _ = _first_and_later_fit("y ~ 1")
    imported = min(_timed("pass", "import gqr") for _ in range(3))
    return {"import": imported, "first": first, "first without terms": without_terms, "cached": cached}


def seconds_to_stop() -> float:
    with subprocess.Popen(
        [sys.executable, "-c", LONG_FIT],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        process.stdout.readline()
        time.sleep(2)
        start = time.perf_counter()
        process.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt" in process.communicate()[1]
        return time.perf_counter() - start


def with_peak_memory(action: Callable[[], object]) -> tuple[float, float]:
    """Seconds, and the most that resident memory grew, in bytes."""
    process, done = psutil.Process(), threading.Event()
    readings = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            readings.append(process.memory_info().rss)

    threading.Thread(target=watch).start()
    start = time.perf_counter()
    try:
        action()
    finally:
        done.set()
    return time.perf_counter() - start, max(readings) - readings[0]


def fit_births(share: float) -> None:
    import gqr
    from benchmarks import PLAIN
    from benchmarks.speed import designs

    def fit(data: object) -> None:
        gqr.md(designs.BIRTH_FORMULA, data, group=["county", "time"], quantiles=designs.QUANTILES, **PLAIN)

    fit(designs.births(0.03))  # Imports and the compiled code load here.
    data = designs.births(share)
    seconds, memory = with_peak_memory(lambda: fit(data))
    print(json.dumps({"seconds": seconds, "memory": memory, "frame": int(data.memory_usage().sum())}))


def births(share: float) -> dict[str, float]:
    # A low threshold makes freed arrays leave the process, so that resident memory tells what is in use.
    code = f"from benchmarks.speed.processes import fit_births; fit_births({share})"
    return json.loads(output_of(code, MALLOC_MMAP_THRESHOLD_="1000000"))
