"""How long work uses threads and shows its progress."""

import sys
from dataclasses import dataclass
from typing import Any, Self

from gqr import options

SECONDS_BEFORE_PROGRESS = 1.0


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
        return at_terminal or "ipykernel" in sys.modules

    @property
    def progress_delay(self) -> float:
        return 0.0 if self.progress else SECONDS_BEFORE_PROGRESS

    def silent(self) -> "ThreadOptions":
        return ThreadOptions(self.count)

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
            bar_format="{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}",
        )
