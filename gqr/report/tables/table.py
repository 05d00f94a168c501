"""Table: the formats that a grid can take."""

from dataclasses import replace
from typing import Any

import pandas as pd

from gqr import options
from gqr.console import for_console
from gqr.errors import OptionError
from gqr.io.writing import PathLike, as_path, replacing, write_text
from gqr.report.arguments import read_text
from gqr.report.tables.formats import csv, excel, html, latex, markdown, text, word
from gqr.report.tables.grid import Grid

EXTENSIONS = (".tex", ".txt", ".md", ".html", ".csv", ".docx", ".xlsx")
_FILE_OPTIONS = {".tex": ("environment", "caption", "label", "longtable", "landscape"), ".docx": ("landscape",)}


class Table:
    """What `gqr.table` and `gqr.balance` return. It prints as text, and shows as HTML in a notebook.

    Examples
    --------
    >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
    >>> gqr.table(fit).save("effects.docx")
    """

    def __init__(self, grid: Grid, columns: int | None) -> None:
        self._flat = grid  # In flat formats every panel keeps its own foot.
        self._grid = grid.with_shared_foot()
        self._columns = columns

    def to_text(self) -> str:
        """The table in aligned plain text.

        Returns
        -------
        str

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> text = gqr.table(fit).to_text()
        """
        return text.to_text(self._grid, self._columns)

    def to_markdown(self) -> str:
        """The table as a Markdown pipe table, with its note.

        Returns
        -------
        str

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> markdown = gqr.table(fit).to_markdown()
        """
        return markdown.to_markdown(self._grid, self._columns)

    def to_html(self) -> str:
        """The table as a piece of HTML, to set in a page.

        Returns
        -------
        str

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> html = gqr.table(fit).to_html()
        """
        return html.to_html(self._grid, self._columns)

    def to_csv(self) -> str:
        """The table as comma-separated text.

        Returns
        -------
        str
            Standard errors have no parentheses, which a spreadsheet would read as a minus sign.

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> text = gqr.table(fit).to_csv()
        """
        return csv.to_csv(self._flat)

    def to_frame(self) -> pd.DataFrame:
        """The entries as they are shown. For numbers, use `Results.tidy`.

        Returns
        -------
        DataFrame
            Of text.

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> entries = gqr.table(fit).to_frame()
        """
        return csv.to_frame(self._flat)

    def to_latex(
        self,
        environment: str = "float",
        *,
        caption: str | None = None,
        label: str | None = None,
        longtable: bool | None = None,
        landscape: bool = False,
    ) -> str:
        """The table as LaTeX source, whose last line names the packages that it needs.

        Parameters
        ----------
        environment : "float", "tabular" or "document"
            A table with its caption and note; the bare grid; or a whole document that compiles.
        caption, label : str
            In place of those that `gqr.table` was given.
        longtable : bool
            Whether it continues on further pages, under the same headings. By default, if it is long.
        landscape : bool
            Turn it. Otherwise a wide table is set smaller, and then split into blocks.

        Returns
        -------
        str

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> source = gqr.table(fit).to_latex(caption="Effects of tutoring", label="tab:effects")
        """
        grid = replace(
            self._grid,
            caption=read_text(caption, "caption") or self._grid.caption,
            label=read_text(label, "label") or self._grid.label,
        )
        chosen = latex.LatexOptions(
            environment=options.read_choice(environment, "environment", latex.ENVIRONMENTS),
            longtable=None if longtable is None else options.read_flag(longtable, "longtable"),
            landscape=options.read_flag(landscape, "landscape"),
            columns=self._columns,
        )
        return latex.to_latex(grid, chosen)

    def save(self, path: PathLike, **latex_options: Any) -> None:
        """Write the table to a file, whole or not at all.

        Parameters
        ----------
        path : str or path
            It ends in .tex, .txt, .md, .html, .csv, .docx or .xlsx. The last two need the `io` extra.
        **latex_options
            Those of `to_latex`. A .docx file takes `landscape` too.

        Examples
        --------
        >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
        >>> gqr.table(fit).save("effects.tex", environment="document")
        """
        extension = as_path(path).suffix.lower()
        if extension not in EXTENSIONS:
            raise OptionError(f"A table's file ends in one of {', '.join(EXTENSIONS)}, and {path} does not.")
        if unknown := set(latex_options).difference(_FILE_OPTIONS.get(extension, ())):
            raise OptionError(f"A {extension} file takes no option {min(unknown)}=.")
        if extension == ".docx":
            landscape = options.read_flag(latex_options.get("landscape", False), "landscape")
            with replacing(path) as stream:
                word.write_docx(self._grid, stream, self._columns, landscape)
            return
        if extension == ".xlsx":
            with replacing(path) as stream:
                excel.write_xlsx(self._grid, stream)
            return
        writers = {
            ".tex": lambda: self.to_latex(**latex_options),
            ".txt": lambda: self.to_text() + "\n",
            ".md": self.to_markdown,
            ".html": lambda: f'<!DOCTYPE html>\n<meta charset="utf-8">\n{self.to_html()}\n',
            ".csv": self.to_csv,
        }
        # Excel reads a CSV file as UTF-8 only if it starts with a byte-order mark.
        write_text(path, writers[extension](), encoding="utf-8-sig" if extension == ".csv" else "utf-8")

    def __repr__(self) -> str:
        return text.to_text(self._grid.respelt(for_console), self._columns)

    def _repr_html_(self) -> str:
        return self.to_html()
