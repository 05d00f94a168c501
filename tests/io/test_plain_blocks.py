import csv
import io
import random

from numpy.testing import assert_array_equal

from gqr.io.cell_positions import locate_cells
from gqr.io.plain_blocks import scan_plain_block

PLAIN_CELLS = ["1", "0", "0.05", "-10", "x y", '"a,b"', '"12"', '"NAVY"', "NA"]
CELLS_TO_NOTE = ["07", '"07"', '"NA"', '"1.10"', '"1,5"', "a "]
CELLS_THAT_MAY_BE_EMPTY = ["", " ", '""', " 07", '" a"']
IRREGULAR_CELLS = ['"a\nb"', '12"', '"a"b', "1,2"]


def test_a_quick_look_finds_what_a_close_one_does():
    draw = random.Random(0)
    for _ in range(600):
        rows = [draw.choices(PLAIN_CELLS, k=3) for _ in range(draw.randint(1, 30))]
        odd_cell = draw.choice([*PLAIN_CELLS, *CELLS_TO_NOTE, *CELLS_THAT_MAY_BE_EMPTY, *IRREGULAR_CELLS])
        position = draw.randrange(3)
        draw.choice(rows)[position] = odd_cell
        text = "".join(",".join(row) + "\n" for row in rows)
        plain = scan_plain_block(text.encode(), ",", 3)
        if odd_cell in IRREGULAR_CELLS or (position == 0 and odd_cell in CELLS_THAT_MAY_BE_EMPTY):
            assert plain is None, text
            continue
        close = locate_cells(text.encode(), ",", skips_spaces=False)
        assert plain.n_rows == len(rows)
        assert plain.has_padding == any(cell != cell.strip() for row in csv.reader(io.StringIO(text)) for cell in row)
        assert plain.columns_with_leading_zeros == close.columns_with_leading_zeros()
        if odd_cell in ('"NA"', '"1.10"', '"1,5"'):
            assert_array_equal(plain.quoted_lengths.ravel(), close.quoted_lengths())
