"""Where the cells of a block of delimited text start and end, found for the whole block at once."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from gqr.arrays import Bools, Ints
from gqr.io.read_options import WHITESPACE

Bytes = NDArray[np.uint8]

_LINE_FEED, _QUOTE, _SPACE, _TAB, _ZERO = b'\n" \t0'


class RunawayQuoteError(Exception):
    """A quote opens a cell, and the quote that closes it belongs to another row."""

    def __init__(self, offset: int) -> None:
        self.offset = offset


@dataclass(frozen=True)
class CellPositions:
    """The block's complete rows. A row that a quoted line break carries past its end is left out."""

    text: Bytes
    starts: Ints  # (cells,)
    ends: Ints  # (cells,) the separator or line feed after each
    row_ends: Ints  # (rows,) the line feed after each
    first_cells: Ints  # (rows + 1,) each row's first cell, then the number of cells
    has_padding: bool  # whether any cell may start with a space or a quote

    @cached_property
    def cells_per_row(self) -> Ints:
        return np.diff(self.first_cells)

    @cached_property
    def row_starts(self) -> Ints:
        return np.append(0, self.row_ends[:-1] + 1)

    @cached_property
    def content_starts(self) -> Ints:
        """Each cell's first byte that is neither a space nor a quote, or its end."""
        if not self.has_padding:
            return self.starts
        starts = self.starts.copy()
        padded = np.flatnonzero(_is_padding(self.text[starts]))
        while len(padded):
            padded = padded[starts[padded] < self.ends[padded]]
            starts[padded] += 1
            padded = padded[_is_padding(self.text[starts[padded]])]
        return starts

    def quoted_lengths(self) -> Bytes:
        """The length of each cell that is in quotes, up to 255, and 0 for any other."""
        is_quoted = (self.content_starts > self.starts) & (self.text[self.content_starts - 1] == _QUOTE)
        lengths = np.minimum(self.ends - self.content_starts, 255).astype(np.uint8)
        lengths[~is_quoted] = 0
        return lengths

    def last_filled_columns(self) -> Ints:
        """For each row, the number of cells up to the last that holds anything."""
        filled = np.flatnonzero(self.content_starts < self.ends)
        last_filled = np.append(-1, filled)[np.searchsorted(filled, self.first_cells[1:])]
        return np.maximum(last_filled + 1 - self.first_cells[:-1], 0)

    def columns_with_leading_zeros(self) -> set[int]:
        from_zero = np.flatnonzero(self.text[self.content_starts] == _ZERO)
        second_digits = self.text[self.content_starts[from_zero] + 1] - _ZERO  # Other bytes wrap round to above 9.
        cells = from_zero[second_digits <= 9]
        rows = np.searchsorted(self.first_cells, cells, side="right") - 1
        return set(np.unique(cells - self.first_cells[rows]).tolist())


def locate_cells(block: bytes, separator: str, skips_spaces: bool) -> CellPositions:
    text = np.frombuffer(block, np.uint8)
    signs = b" \t" if separator == WHITESPACE else separator.encode()
    is_boundary = text == _LINE_FEED
    for sign in signs:
        is_boundary |= text == sign
    has_quotes = b'"' in block
    ends = _unquoted_boundaries(block, is_boundary, signs, skips_spaces) if has_quotes else np.flatnonzero(is_boundary)

    last_cells = np.flatnonzero(text[ends] == _LINE_FEED)
    first_cells = np.append(0, last_cells + 1)
    ends = ends[: first_cells[-1]]
    row_ends = ends[last_cells]
    starts = np.append(0, ends + 1)[:-1]
    if separator == WHITESPACE:  # A run of spaces is one separator.
        cells = np.flatnonzero(starts < ends)
        first_cells = np.searchsorted(cells, first_cells)
        starts = starts[cells]
        ends = ends[cells]
    return CellPositions(
        text=text,
        starts=starts,
        ends=ends,
        row_ends=row_ends,
        first_cells=first_cells,
        has_padding=has_quotes or b" " in block or (separator != "\t" and b"\t" in block),
    )


def _is_padding(values: Bytes) -> Bools:
    return (values == _SPACE) | (values == _QUOTE) | (values == _TAB)


def _unquoted_boundaries(block: bytes, is_boundary: Bools, signs: bytes, skips_spaces: bool) -> Ints:
    text = np.frombuffer(block, np.uint8)
    is_quote = text == _QUOTE
    is_mark = is_boundary | is_quote
    quotes = np.flatnonzero(is_quote)
    # The block ends in a line feed, which thus also stands before its first byte.
    quotes_pair_up = is_mark[quotes[0::2] - 1].all() and is_mark[quotes[1::2] + 1].all()
    if not quotes_pair_up:
        is_mark = is_boundary.copy()
        is_mark[_enclosing_quotes(block, signs, skips_spaces)] = True
    marks = np.flatnonzero(is_mark)
    is_quote_mark = is_quote[marks]
    is_inside = np.logical_xor.accumulate(is_quote_mark)
    return marks[~(is_inside | is_quote_mark)]


def _enclosing_quotes(block: bytes, signs: bytes, skips_spaces: bool) -> list[int]:
    """The quotes that open or close a cell, where there are others too, as in 12" pipe."""
    padding = b" *" if skips_spaces else b""
    quoted_cell = re.compile(rb'(?<![^\n%b])%b(")(?:[^"]++|"")*+(")?' % (re.escape(signs), padding))
    cell_end = re.compile(rb" *[\n%b]" % re.escape(signs))
    quotes = []
    for cell in quoted_cell.finditer(block):
        quotes.append(cell.start(1))
        if cell[2]:
            quotes.append(cell.start(2))
            if b"\n" in cell[0] and not cell_end.match(block, cell.end()):
                raise RunawayQuoteError(cell.start(1))
    return quotes
