"""Run gqr at another commit and in the working tree by turns, so that a slow spell of the machine falls on both."""

import compileall
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[2]


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder with that commit's gqr."""
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.run(["git", "archive", commit, "gqr"], cwd=ROOT, capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", other], input=archive, check=True)
        for folder in (other, ROOT):  # As an installed package is.
            compileall.compile_dir(Path(folder, "gqr"), quiet=1)
        yield Path(other)


def take_turns(code: str, folders: Sequence[Path], turns: int) -> np.ndarray:
    """`(turns, folders, numbers)`, with the gqr that lies in each folder, and these benchmarks.

    The code prints an empty line when it is ready, and then a line of numbers for each line of input.
    """
    with ExitStack() as running:
        servers = [running.enter_context(_start(code, folder)) for folder in folders]
        for server in servers:  # No turn is timed while another process still prepares.
            _answer(server)

        def one_turn(server: subprocess.Popen) -> list[float]:
            print(file=server.stdin, flush=True)
            return _answer(server)

        return np.array([[one_turn(server) for server in servers] for _ in range(turns)])


def _start(code: str, folder: Path) -> subprocess.Popen:
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder), str(ROOT)])}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], cwd=folder, env=environment, **pipes)


def _answer(server: subprocess.Popen) -> list[float]:
    if not (line := server.stdout.readline()):
        sys.exit("A timed process stopped, with the error above.")
    return [float(number) for number in line.split()]
