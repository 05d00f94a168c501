"""A quick test that a block of delimited text needs no closer look. Most blocks of most files pass it.

It has to cost far less than parsing does, so it keeps one bit for each byte of the text and works on 64 at a time.
"""

import numpy as np
from numpy.typing import NDArray

from gqr.arrays import Bools, Ints
from gqr.io.cell_positions import Bytes

Bits = NDArray[np.uint64]  # A flag for each byte of the text. A word's lowest bit is its first.

_LINE_FEED, _QUOTE, _POINT, _COMMA, _ZERO = b'\n".,0'


def count_plain_rows(block: bytes, separator: str, width: int) -> int | None:
    """The number of rows, or None unless each has `width` cells, starts with a value, and loses nothing in pandas."""
    if len(separator) > 1:
        return None
    text = np.frombuffer(block, np.uint8)
    is_line_feed = text == _LINE_FEED
    line_feeds = _bits(is_line_feed)
    separators = _bits(text == ord(separator))
    digits = _bits(text - _ZERO <= 9)  # Other bytes wrap round to above 9.
    row_starts = _after(line_feeds, first=True)
    if b'"' in block:
        quotes = _bits(text == _QUOTE)
        inside = _odd_so_far(quotes)  # from each opening quote until just before its closing one
        if (line_feeds & inside).any() or not _enclose_cells(quotes, inside, separators | line_feeds):
            return None
        if _quotes_matter(text, quotes, inside, digits):
            return None
        separators = separators & ~inside
        row_starts = (row_starts & ~quotes) | _after(row_starts & quotes)

    blanks = separators | _bits(text <= _QUOTE)  # Tabs, line feeds and spaces are below the quote.
    leading_zeros = _after(blanks, first=True) & _bits(text == _ZERO)
    if (row_starts & blanks).any() or (_after(leading_zeros) & digits).any():
        return None
    row_ends = np.flatnonzero(is_line_feed)
    expected = (width - 1) * np.arange(1, len(row_ends) + 1)
    return len(row_ends) if np.array_equal(_count_before(row_ends, separators), expected) else None


def _enclose_cells(quotes: Bits, inside: Bits, boundaries: Bits) -> bool:
    opens_late = quotes & inside & ~_after(boundaries, first=True)
    closes_early = _after(quotes & ~inside) & ~boundaries
    return not (opens_late | closes_early).any()


def _quotes_matter(text: Bytes, quotes: Bits, inside: Bits, digits: Bits) -> bool:
    """Whether they hold NA, or what may be a code that looks like a fraction."""
    marks = _bits(text == _POINT) | _bits(text == _COMMA)
    starts_with_n = _after(quotes) & _bits(text == ord("N"))
    starts_with_na = _after(starts_with_n) & _bits(text == ord("A"))
    return bool((_after(marks) & digits & inside).any() or (_after(starts_with_na) & quotes).any())


def _bits(flags: Bools) -> Bits:
    packed = np.packbits(flags, bitorder="little").tobytes()
    return np.frombuffer(packed + bytes(-len(packed) % 8), "<u8")


def _after(flags: Bits, first: bool = False) -> Bits:
    """The bytes that follow a flagged one, and the block's first byte if `first`."""
    moved = flags << np.uint64(1)
    moved[1:] |= flags[:-1] >> np.uint64(63)
    moved[0] |= first
    return moved


def _count_before(positions: Ints, flags: Bits) -> Ints:
    through_word = np.cumsum(np.bitwise_count(flags), dtype=np.int64)
    word = positions >> 6
    from_position_on = flags[word] >> (positions & 63).astype(np.uint64)
    return through_word[word] - np.bitwise_count(from_position_on)


def _odd_so_far(flags: Bits) -> Bits:
    """The bytes up to and including which an odd number are flagged."""
    odd_through_word = np.logical_xor.accumulate(np.bitwise_count(flags) % 2 == 1)
    for shift in (1, 2, 4, 8, 16, 32):  # These leave in each bit the parity of its word up to it.
        flags = flags ^ (flags << np.uint64(shift))
    flags[1:] = np.where(odd_through_word[:-1], ~flags[1:], flags[1:])
    return flags
