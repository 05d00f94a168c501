"""How long work uses threads and shows its progress."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from gqr import options

Item = TypeVar("Item")
Result = TypeVar("Result")

SECONDS_BEFORE_PROGRESS = 1.0
# A shorter task spends its time in Python, which runs one thread at a time, so more threads would slow it.
SECONDS_WORTH_A_THREAD = 0.01


@dataclass(frozen=True)
class ThreadOptions:
    count: int = 1
    progress: bool | None = False  # None shows it for long work, at a terminal or in a notebook
    count_was_given: bool = False

    @classmethod
    def read(cls, *, threads: Any, progress: Any) -> Self:
        return cls(
            count=options.read_threads(threads),
            progress=None if progress is None else options.read_flag(progress, "progress"),
            count_was_given=threads is not None,
        )

    @property
    def shows_progress(self) -> bool:
        if self.progress is not None:
            return self.progress
        at_terminal = sys.stderr is not None and sys.stderr.isatty()
        return at_terminal or _in_notebook()

    @property
    def progress_delay(self) -> float:
        return 0.0 if self.progress else SECONDS_BEFORE_PROGRESS

    def silent(self) -> "ThreadOptions":
        return ThreadOptions(self.count)

    def map(
        self, function: Callable[[Item], Result], items: Sequence[Item], label: str, are_long: bool = False
    ) -> list[Result]:
        """The function of each item, in order, with progress and a prompt stop on Ctrl-C.

        Two items are timed first, to see whether threads are worth it, unless they are known to be long.
        """
        bar = self.progress_bar(label, len(items))
        results = []

        def collect(result: Result) -> None:
            results.append(result)
            if bar:
                bar.update(1)

        pool = ThreadPoolExecutor(self.count, thread_name_prefix="gqr")
        try:
            timed_count, seconds = (0, math.inf) if are_long else (2, 0.0)
            for item in items[:timed_count]:  # The first may compile or import, so the second says how long one takes.
                start = time.perf_counter()
                collect(function(item))
                seconds = time.perf_counter() - start
            run = pool.map if self.count > 1 and seconds > SECONDS_WORTH_A_THREAD else map
            for result in run(function, items[timed_count:]):
                collect(result)
        finally:
            pool.shutdown(cancel_futures=True)
            if bar:
                bar.close()
        return results

    def progress_bar(self, label: str, total: float) -> Any:
        """A tqdm bar, or None if no progress is to be shown."""
        if not self.shows_progress:
            return None
        from tqdm import tqdm

        return tqdm(
            total=total,
            desc=label,
            delay=self.progress_delay,
            leave=False,
            file=sys.stdout if _in_notebook() else sys.stderr,  # A notebook shows the second in red, as an error.
            bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        )


ONE_THREAD = ThreadOptions(count=1)


def _in_notebook() -> bool:
    return any(kind.__module__.startswith("ipykernel") for kind in type(sys.stdout).__mro__)
