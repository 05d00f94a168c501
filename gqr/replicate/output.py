"""The folder that a replication writes to."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gqr.io.paths import PathLike, make_folder, write_text
from gqr.report.figures import canvas
from gqr.report.figures.legend import add_legend
from gqr.report.tables.rendered import Table


@dataclass(frozen=True, repr=False)
class Replication:
    """What a replication found, by name, and the files that it wrote. It prints a summary."""

    results: Mapping[str, Any]
    files: tuple[Path, ...]
    summary: str

    def __repr__(self) -> str:
        return f"{self.summary}\n\nWrote to {self.files[0].parent}: {', '.join(path.name for path in self.files)}"


class Folder:
    def __init__(self, path: PathLike) -> None:
        self.pyplot = canvas.pyplot()  # A missing extra should show before the work, not after it.
        self.path = make_folder(path)
        self.files: list[Path] = []

    def _add(self, name: str) -> Path:
        self.files.append(self.path / name)
        return self.files[-1]

    def table(self, name: str, table: Table, environment: str = "float") -> None:
        table.save(self._add(f"{name}.tex"), environment=environment)

    def text(self, name: str, text: str) -> None:
        write_text(self._add(name), text)

    def figure(self, name: str, axes: Any, provenance: str) -> None:
        canvas.figure_of(axes).suptitle(provenance, fontsize="small", x=0.01, ha="left", wrap=True)
        for extension in ("pdf", "png"):
            canvas.save_figure(axes, self._add(f"{name}.{extension}"))

    def finish(self, results: Mapping[str, Any], summary: str) -> Replication:
        self.text("summary.txt", summary + "\n")
        return Replication(results, tuple(self.files), summary)


def one_legend(axes: Sequence[Any]) -> None:
    """Below the panels, for all that they now show."""
    for ax in axes:
        if ax.get_legend():
            ax.get_legend().remove()
    add_legend(axes, outside=True)
