"""The `gqr` command: a thin layer over the library.

Read in this order: arguments (the commands), flags (the library's options as flags), fit (`gqr fit` and `gqr did`).
subsamples, robustness, demo and replicate each serve one command or a few flags.
"""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from gqr.cli.arguments import parser
from gqr.errors import WRITES_FLAGS, GqrError, GqrWarning


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"gqr: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):  # A name with an accent must not stop an ASCII terminal.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    arguments = parser().parse_args(argv)
    token = WRITES_FLAGS.set(True)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", GqrWarning)
            warnings.showwarning = _show_warning
            arguments.run(arguments)
        sys.stdout.flush()
    except (GqrError, MemoryError) as error:
        print(f"gqr: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("gqr: stopped", file=sys.stderr)
        return 130
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    finally:
        WRITES_FLAGS.reset(token)
    return 0
