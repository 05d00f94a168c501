"""The data rows of a text file, checked on their way to pandas.

pandas pads a short row, cuts a long one, and forgets quotes and leading zeros. This notes them first.
"""

import codecs
import csv
import io
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from gqr.arrays import Bools
from gqr.errors import FileError, counted, spelt
from gqr.io.cell_positions import Bytes, CellPositions, RunawayQuoteError, locate_cells
from gqr.io.decoding import utf8_blocks
from gqr.io.footers import count_footer_rows
from gqr.io.headers import FIXED_WIDTH_ADVICE, Row
from gqr.io.layout import Layout, split_rows
from gqr.io.plain_blocks import scan_plain_block
from gqr.io.read_options import WHITESPACE

# No cell is this long, so its opening quote is a stray one.
_LONGEST_QUOTED_CELL = 1 << 22
_UNCLOSED_QUOTE = "opens a quote that is not closed"


class CheckedRows(io.RawIOBase):
    """A stream of the rows in UTF-8, without the header, the footer or any empty row."""

    def __init__(self, layout: Layout, columns: Sequence[int]) -> None:
        self.layout = layout
        self.columns = np.array(columns)
        self.columns_with_leading_zeros: set[int] = set()
        self.n_rows = 0
        self.is_ascii = True
        self.may_have_padding = False
        self._quoted_lengths: dict[int, Bytes] = {}  # (rows, columns) for each block that has quotes, by its first row
        self._bytes_checked = 0
        self._blocks = self._checked_blocks()
        self._unread = memoryview(b"")

    def quoted_lengths(self, column: int) -> Bytes:
        """For each row read so far, the length of its cell if that is in quotes, or else 0."""
        position = self.columns.tolist().index(column)
        lengths = np.zeros(self.n_rows, np.uint8)
        for first_row, block in self._quoted_lengths.items():
            lengths[first_row : first_row + len(block)] = block[:, position]
        return lengths

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self._unread:
            self._unread = memoryview(next(filter(None, self._blocks), b""))
        count = min(len(buffer), len(self._unread))
        buffer[:count] = self._unread[:count]
        self._unread = self._unread[count:]
        return count

    def close(self) -> None:
        self._blocks.close()
        super().close()

    def _checked_blocks(self) -> Generator[bytes, None, None]:
        unfinished = b""
        with closing(_blocks_below_header(self.layout)) as blocks:
            for block in _without_footer(blocks, self.layout):
                block = unfinished + block
                rows, unfinished = self._check(block)
                self._bytes_checked += len(block) - len(unfinished)
                yield rows
                if len(unfinished) > _LONGEST_QUOTED_CELL:
                    break
        if unfinished:
            raise self._fault(unfinished, 0, _UNCLOSED_QUOTE)

    def _check(self, block: bytes) -> tuple[bytes, bytes]:
        """The block's filled rows, and the start of a row that a quoted line break carries into the next block."""
        self._refuse_repeated_header(block)
        self.is_ascii &= block.isascii()
        plain = scan_plain_block(block, self.layout.separator, len(self.layout.names))
        self.may_have_padding |= plain is None or plain.has_padding
        if plain is not None:
            self.columns_with_leading_zeros |= plain.columns_with_leading_zeros
            if plain.quoted_lengths is not None:
                self._quoted_lengths[self.n_rows] = plain.quoted_lengths[:, self.columns]
            self.n_rows += plain.n_rows
            return block, b""
        try:
            cells = locate_cells(block, self.layout.separator, self.layout.skips_spaces)
        except RunawayQuoteError as error:
            raise self._fault(block, error.offset, _UNCLOSED_QUOTE) from None
        if not len(cells.row_ends):
            return b"", block

        is_filled = self._filled_rows(block, cells)
        self.columns_with_leading_zeros |= cells.columns_with_leading_zeros()
        first_cells = cells.first_cells[:-1][is_filled]
        if b'"' in block:
            self._quoted_lengths[self.n_rows] = cells.quoted_lengths()[first_cells[:, None] + self.columns]
        self.n_rows += len(first_cells)

        length = cells.row_ends[-1] + 1
        if is_filled.all():
            return block[:length], block[length:]
        is_kept = np.repeat(is_filled, cells.row_ends + 1 - cells.row_starts)
        return cells.text[:length][is_kept].tobytes(), block[length:]

    def _filled_rows(self, block: bytes, cells: CellPositions) -> Bools:
        """Which rows hold anything. Refuses one with too few cells, or with a value beyond the header."""
        width = len(self.layout.names)
        if (cells.cells_per_row == width).all():
            first_cells = cells.first_cells[:-1]
            is_filled = cells.content_starts[first_cells] < cells.ends[first_cells]
            if is_filled.all():
                return is_filled
        last_filled = cells.last_filled_columns()
        is_filled = last_filled > 0
        is_ragged = is_filled & ((cells.cells_per_row < self.layout.least_cells) | (last_filled > width))
        if is_ragged.any():
            row = is_ragged.argmax()
            problem = f"has {counted(int(cells.cells_per_row[row]), 'cell')} where the header has {width}"
            raise self._fault(block, int(cells.row_starts[row]), problem, self._separator_advice())
        return is_filled

    def _refuse_repeated_header(self, block: bytes) -> None:
        """Files that were joined end to end keep their headers."""
        header = self.layout.header_line.encode().rstrip(b"\n")
        offset = block.find(header)
        while offset >= 0:
            start = block.rfind(b"\n", 0, offset) + 1
            end = block.index(b"\n", offset)
            if block[start:end].removeprefix(codecs.BOM_UTF8) == header:
                raise self._fault(block, start, "repeats the header")
            offset = block.find(header, end)

    def _separator_advice(self) -> str:
        advice = f" If the separator is not {self.layout.separator!r}, give {spelt('sep')}."
        return f"{advice} {FIXED_WIDTH_ADVICE}" if self.layout.separator in (WHITESPACE, " ") else advice

    def _fault(self, block: bytes, offset: int, problem: str, advice: str = "") -> FileError:
        number = _line_number(self.layout, self._bytes_checked + offset)
        line = block[block.rfind(b"\n", 0, offset) + 1 : block.index(b"\n", offset)].decode().strip()
        return FileError(
            f"Line {number:,} of {self.layout.file.title} {problem}: {line[:80]!r}. Mend or remove it.{advice}"
        )


def _blocks_below_header(layout: Layout) -> Generator[bytes, None, None]:
    lines_to_skip = layout.lines_before_data
    with closing(utf8_blocks(layout.file, layout.encoding)) as blocks:
        for block in blocks:
            if lines_to_skip:
                *skipped, block = block.split(b"\n", lines_to_skip)
                lines_to_skip -= len(skipped)
            if block:
                yield block.replace(b'\\"', b'""') if layout.escapes_quotes else block


def _without_footer(blocks: Iterator[bytes], layout: Layout) -> Iterator[bytes]:
    """What looks like a footer at the end of a block is held back until more rows follow."""
    held_back = b""
    for block in blocks:
        block = held_back + block
        end = len(block)
        for _ in range(count_footer_rows(_rows_from_end(block, layout.separator), layout.names)):
            end = _start_of_line_before(block, end)
        held_back = block[end:]
        if end:
            yield block[:end]


def _rows_from_end(block: bytes, separator: str) -> Iterator[Row]:
    """A line with an odd quote is part of a longer row. It and any huge line count as several cells, so as data."""
    end = len(block)
    while end:
        start = _start_of_line_before(block, end)
        line = block[start:end].decode()
        if line.count('"') % 2 or len(line) > csv.field_size_limit():
            yield [line, line]
        else:
            yield next(split_rows([line], separator), [])
        end = start


def _start_of_line_before(block: bytes, end: int) -> int:
    return block.rfind(b"\n", 0, end - 1) + 1


def _line_number(layout: Layout, offset: int) -> int:
    """Of a byte below the header. Counting lines only for a message keeps that work from every good file."""
    number = layout.lines_before_data + 1
    with closing(_blocks_below_header(layout)) as blocks:
        for block in blocks:
            number += block.count(b"\n", 0, offset)
            offset -= len(block)
            if offset <= 0:
                break
    return number
