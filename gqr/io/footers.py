"""Find the notes below a table, such as "Source: BLS"."""

import re
from collections.abc import Iterable, Sequence

from gqr.io.headers import Row, filled_cells

# A few words and a colon, or a footnote's sign. Without one, a lone cell may be a row whose other values are missing.
_NOTE = re.compile(r"[^\W\d](?:[^\W\d]|[ .()]){2,40}:(?:\s|$)|[*†©#]+ ?[^\W\d]{2}")


def count_footer_rows(rows_from_end: Iterable[Row], names: Sequence[str]) -> int:
    """How many of the last rows are a footer: it starts with a note, and fills no more than one cell in a row."""
    if len(filled_cells(names)) == 1:  # Then every row of data is a lone cell too.
        return 0
    footer_rows = 0
    for count, row in enumerate(rows_from_end, start=1):
        cells = filled_cells(row)
        if len(cells) > 1:
            break
        if cells and _NOTE.match(cells[0]):
            footer_rows = count
    return footer_rows
