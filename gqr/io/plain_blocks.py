"""A quick test that a block of delimited text needs no closer look. Most blocks of most files pass it."""

import numpy as np
from numpy.typing import NDArray

from gqr.arrays import Bools, Ints
from gqr.io.cell_positions import Bytes

_LINE_FEED, _QUOTE, _POINT, _COMMA, _ZERO = b'\n".,0'


def count_plain_rows(block: bytes, separator: str, width: int) -> int | None:
    """The number of rows, or None unless each has `width` cells, starts with a value, and loses nothing in pandas."""
    if len(separator) > 1:
        return None
    text = np.frombuffer(block, np.uint8)
    is_separator = text == ord(separator)
    is_line_feed = text == _LINE_FEED
    is_digit = text - _ZERO <= 9  # Other bytes wrap round to above 9.
    if b'"' in block:
        is_quote = text == _QUOTE
        is_inside = _odd_so_far(is_quote)
        if not _quotes_enclose_cells(is_quote, is_inside, is_separator | is_line_feed):
            return None
        if (is_line_feed & is_inside).any() or _quotes_matter(text, is_inside, is_digit):
            return None
        is_separator &= ~is_inside

    row_ends = np.flatnonzero(is_line_feed)
    if (_count_before(row_ends, is_separator) != (width - 1) * np.arange(1, len(row_ends) + 1)).any():
        return None

    precedes_value = text <= _QUOTE  # Tabs, line feeds and spaces are below the quote.
    precedes_value |= is_separator
    row_starts = np.append(0, row_ends[:-1] + 1)
    if precedes_value[row_starts + (text[row_starts] == _QUOTE)].any():
        return None
    is_leading_zero = text[:-1] == _ZERO
    is_leading_zero &= is_digit[1:]
    is_leading_zero[1:] &= precedes_value[:-2]
    return None if is_leading_zero.any() else len(row_ends)


def _quotes_enclose_cells(is_quote: Bools, is_inside: Bools, is_boundary: Bools) -> bool:
    opens_late = is_quote[1:] & is_inside[1:] & ~is_boundary[:-1]
    closes_early = is_quote[:-1] & ~is_inside[:-1] & ~is_boundary[1:]
    return not (opens_late | closes_early).any()


def _quotes_matter(text: Bytes, is_inside: Bools, is_digit: Bools) -> bool:
    """Whether the quotes may hold NA, or a code that looks like a fraction."""
    is_mark = (text[:-1] == _POINT) | (text[:-1] == _COMMA)
    starts_na = (text[:-1] == ord("N")) & (text[1:] == ord("A"))
    starts_na[1:] &= text[:-2] == _QUOTE
    return bool((((is_mark & is_digit[1:]) | starts_na) & is_inside[:-1]).any())


def _words(flags: Bools) -> NDArray[np.uint64]:
    """64 flags to a word, the first in its lowest bit. Running totals are far quicker on these than on the flags."""
    bits = np.packbits(flags, bitorder="little").tobytes()
    return np.frombuffer(bits + bytes(-len(bits) % 8), "<u8")


def _count_before(positions: Ints, flags: Bools) -> Ints:
    """`flags[:position].sum()` for each position."""
    words = _words(flags)
    through_word = np.cumsum(np.bitwise_count(words), dtype=np.int64)
    word = positions >> 6
    from_position_on = words[word] >> (positions & 63).astype(np.uint64)
    return through_word[word] - np.bitwise_count(from_position_on)


def _odd_so_far(flags: Bools) -> Bools:
    """`np.cumsum(flags) % 2 == 1`."""
    words = _words(flags).copy()
    odd_through_word = np.logical_xor.accumulate(np.bitwise_count(words) % 2 == 1)
    for shift in (1, 2, 4, 8, 16, 32):  # After these, each bit is the parity of the word's bits up to it.
        words ^= words << np.uint64(shift)
    words[1:] = np.where(odd_through_word[:-1], ~words[1:], words[1:])
    return np.unpackbits(words.view(np.uint8), count=len(flags), bitorder="little").view(bool)
