"""A quick look at a block of delimited text, which is enough for most blocks of most files.

It has to cost far less than parsing does, so it keeps one bit for each byte of the text and works on 64 at a time.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from gqr.arrays import Bools, Ints
from gqr.io.cell_positions import Bytes

Bits = NDArray[np.uint64]  # A flag for each byte of the text. A word's lowest bit is its first.

_LINE_FEED, _SPACE, _QUOTE, _POINT, _COMMA, _ZERO, _NINE = b'\n ".,09'


@dataclass(frozen=True)
class PlainBlock:
    """What pandas will forget of a block."""

    n_rows: int
    has_padding: bool  # whether any cell starts or ends with a space
    columns_with_leading_zeros: set[int]
    quoted_lengths: Bytes | None  # (rows, width) as `CellPositions` gives them; None if no value hangs on its quotes


def scan_plain_block(block: bytes, separator: str, width: int) -> PlainBlock | None:
    """None unless each row has `width` cells and starts with a value, and quotes only enclose cells on one line."""
    if len(separator) > 1:
        return None
    text = np.frombuffer(block, np.uint8)
    is_line_feed = text == _LINE_FEED
    line_feeds = _bits(is_line_feed)
    cell_ends = _bits(text == ord(separator)) | line_feeds
    row_starts = _after(line_feeds, first=True)
    edges = cell_ends  # what stands on either side of a cell's content
    quotes_matter = False
    if b'"' in block:
        quotes = _bits(text == _QUOTE)
        inside = _odd_so_far(quotes)  # from each opening quote until just before its closing one
        if (line_feeds & inside).any() or not _enclose_cells(quotes, inside, cell_ends):
            return None
        quotes_matter = _quotes_matter(text, quotes, inside)
        cell_ends = cell_ends & ~inside
        edges = cell_ends | quotes
        row_starts = (row_starts & ~quotes) | _after(row_starts & quotes)

    spaces = _bits(text <= _SPACE) & ~edges  # Tabs and the like are below the space.
    has_padding = bool(((_after(edges, first=True) & spaces) | (_after(spaces) & edges)).any())
    if (row_starts & (edges | spaces)).any() or (has_padding and quotes_matter):
        return None
    row_ends = np.flatnonzero(is_line_feed)
    if not np.array_equal(_count_before(row_ends, cell_ends), np.arange(width - 1, width * len(row_ends), width)):
        return None
    first_zeros = _after(edges | spaces, first=True) & _bits(text == _ZERO)
    # Letters pass for digits here, which is quicker. A column such as 0e0 is then only read as text first.
    digits_after_zero = _after(first_zeros) & _bits(text >= _ZERO) & ~edges
    return PlainBlock(
        n_rows=len(row_ends),
        has_padding=has_padding,
        columns_with_leading_zeros=_columns_with(digits_after_zero, cell_ends, width),
        quoted_lengths=_quoted_lengths(text, cell_ends).reshape(-1, width) if quotes_matter else None,
    )


def _columns_with(flags: Bits, cell_ends: Bits, width: int) -> set[int]:
    if not flags.any():
        return set()
    columns = _count_before(_positions(flags), cell_ends) % width
    return set(np.flatnonzero(np.bincount(columns)).tolist())


def _quoted_lengths(text: Bytes, cell_ends: Bits) -> Bytes:
    ends = _positions(cell_ends)
    lengths = np.diff(ends, prepend=-1) - 2  # from the first byte of content, with the closing quote
    has_quoted_content = (text.take(ends - 1) == _QUOTE) & (lengths > 1)
    return np.minimum(lengths, 255).astype(np.uint8) * has_quoted_content


def _enclose_cells(quotes: Bits, inside: Bits, boundaries: Bits) -> bool:
    opens_late = quotes & inside & ~_after(boundaries, first=True)
    closes_early = _after(quotes & ~inside) & ~boundaries
    return not (opens_late | closes_early).any()


def _quotes_matter(text: Bytes, quotes: Bits, inside: Bits) -> bool:
    """Whether they hold NA, or what may be a code that looks like a fraction."""
    after_marks = _after(_bits(text == _POINT) | _bits(text == _COMMA)) & inside
    if after_marks.any() and (after_marks & _bits(text >= _ZERO) & _bits(text <= _NINE)).any():
        return True
    starts_with_n = _after(quotes) & _bits(text == ord("N"))
    starts_with_na = _after(starts_with_n) & _bits(text == ord("A"))
    return bool((_after(starts_with_na) & quotes).any())


def _bits(flags: Bools) -> Bits:
    packed = np.packbits(flags, bitorder="little").tobytes()
    return np.frombuffer(packed + bytes(-len(packed) % 8), "<u8")


def _positions(flags: Bits) -> Ints:
    return np.flatnonzero(np.unpackbits(flags.astype("<u8", copy=False).view(np.uint8), bitorder="little").view(bool))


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
