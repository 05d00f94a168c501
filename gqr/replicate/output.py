"""What a replication hands back: its folder of files, its fits' warnings, and a check against planted effects."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gqr
from gqr.console import for_console
from gqr.errors import GqrError, SpecificationWarning, warn
from gqr.fitting.named_calls import NamedCalls
from gqr.io.writing import PathLike, make_folder, write_text
from gqr.report.figures import canvas
from gqr.report.figures.layers import add_legend
from gqr.report.tables.table import Table

Truth = Callable[[Any], Any]  # from quantiles to the effects planted in simulated data


@dataclass(frozen=True, repr=False)
class Replication:
    """What a replication found, and the files that it wrote. It prints its summary.

    Attributes
    ----------
    results : dict
        The fits and frames, by name.
    files : tuple of Path
        The tables and figures.
    summary : str
    """

    results: Mapping[str, Any]
    files: tuple[Path, ...]
    summary: str

    def __repr__(self) -> str:
        names = ", ".join(path.name for path in self.files)
        return for_console(f"{self.summary}\n\nWrote to {self.files[0].parent}: {names}")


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


def draw_planted(ax: Any, fit: gqr.Results, truth: Truth) -> None:
    ax.plot(fit.params.columns, truth(fit.params.columns), ":", color="#D55E00", label="Planted effect")


def inside_band(fit: gqr.Results, term: str, truth: Truth, seed: int) -> str:
    """At how many quantiles the uniform band holds the planted effect."""
    band = fit.uniform_band(term, seed=seed)
    planted = truth(band["quantile"])
    return f"{((band.conf_low <= planted) & (planted <= band.conf_high)).sum()} of {len(band)} quantiles"


class StudyFits(NamedCalls):
    """A study's fits, of which some may fail."""

    def __init__(self) -> None:
        super().__init__()
        self.failures: list[str] = []

    @contextmanager
    def optional_call(self, fit: str) -> Iterator[None]:
        """For a fit beyond the paper. If the data cannot support it, the rest of the study still stands."""
        with self.call(fit):
            try:
                yield
            except (GqrError, MemoryError) as error:
                reason = str(error) or "There is not enough memory."
                self.failures.append(f"Not estimated: {fit}. {reason}")
                warn(SpecificationWarning(f"Not estimated: {reason}"))
