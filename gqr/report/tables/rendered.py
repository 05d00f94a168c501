"""Table: the formats that a grid can take."""

from dataclasses import replace
from typing import Any

import pandas as pd

from gqr import options
from gqr.errors import OptionError
from gqr.io.paths import PathLike, as_path, write_text
from gqr.report.arguments import read_text
from gqr.report.tables import flat, latex, markdown, text, web
from gqr.report.tables.grid import Grid

EXTENSIONS = (".tex", ".txt", ".md", ".html", ".csv")
_LATEX_OPTIONS = ("environment", "caption", "label", "longtable")


class Table:
    """What `gqr.table` returns. It prints as text, and shows as HTML in a notebook."""

    def __init__(self, grid: Grid, columns: int | None) -> None:
        self._grid = grid
        self._columns = columns

    def to_text(self) -> str:
        return text.to_text(self._grid, self._columns)

    def to_markdown(self) -> str:
        return markdown.to_markdown(self._grid, self._columns)

    def to_html(self) -> str:
        return web.to_html(self._grid, self._columns)

    def to_csv(self) -> str:
        return flat.to_csv(self._grid)

    def to_frame(self) -> pd.DataFrame:
        """The entries as they are shown, as text. For numbers, use a fit's `tidy()`."""
        return flat.to_frame(self._grid)

    def to_latex(
        self,
        environment: str = "float",
        *,
        caption: str | None = None,
        label: str | None = None,
        longtable: bool | None = None,
    ) -> str:
        """LaTeX source: a "float", a bare "tabular", or a whole "document".

        It needs the packages booktabs and dcolumn. A table too long for a page becomes a longtable, which
        needs that package too, unless `longtable` is False.
        """
        grid = replace(
            self._grid,
            caption=read_text(caption, "caption") or self._grid.caption,
            label=read_text(label, "label") or self._grid.label,
        )
        longtable = None if longtable is None else options.read_flag(longtable, "longtable")
        return latex.to_latex(
            grid, self._columns, options.read_choice(environment, "environment", latex.ENVIRONMENTS), longtable
        )

    def save(self, path: PathLike, **latex_options: Any) -> None:
        """Write a .tex, .txt, .md, .html or .csv file, whole or not at all. Keywords go to `to_latex`."""
        extension = as_path(path).suffix.lower()
        if extension not in EXTENSIONS:
            raise OptionError(f"A table's file ends in one of {', '.join(EXTENSIONS)}, and {path} does not.")
        allowed = _LATEX_OPTIONS if extension == ".tex" else ()
        if unknown := set(latex_options).difference(allowed):
            raise OptionError(f"A {extension} file takes no option {min(unknown)}=.")
        writers = {
            ".tex": lambda: self.to_latex(**latex_options),
            ".txt": lambda: self.to_text() + "\n",
            ".md": self.to_markdown,
            ".html": lambda: f'<!DOCTYPE html>\n<meta charset="utf-8">\n{self.to_html()}\n',
            ".csv": self.to_csv,
        }
        write_text(path, writers[extension]())

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()
