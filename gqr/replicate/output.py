"""What a replication hands back: its folder of files, its fits' warnings, and a check against planted effects."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import gqr
from gqr.console import for_console
from gqr.errors import GqrError, GqrWarning, SpecificationWarning, warn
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


class FitWarnings:
    """A study makes many fits. This gives each of their warnings once, and says which fits it is about."""

    def __init__(self) -> None:
        self._fits: dict[tuple[type[GqrWarning], str], list[str]] = {}
        self.failures: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for (category, message), fits in self._fits.items():
            warn(category(f"{message} [{'; '.join(dict.fromkeys(fits))}]"))

    @contextmanager
    def of(self, fit: str) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GqrWarning)
            yield
        for one in caught:
            if issubclass(one.category, GqrWarning):
                self._fits.setdefault((one.category, str(one.message)), []).append(fit)
            else:
                warnings.warn_explicit(one.message, one.category, one.filename, one.lineno)

    @contextmanager
    def of_optional(self, fit: str) -> Iterator[None]:
        """For a fit beyond the paper. If the data cannot support it, the rest of the study still stands."""
        with self.of(fit):
            try:
                yield
            except (GqrError, MemoryError) as error:
                reason = str(error) or "There is not enough memory."
                self.failures.append(f"Not estimated: {fit}. {reason}")
                warn(SpecificationWarning(f"Not estimated: {reason}"))
