import csv
import io
import random
import re

from gqr.io.plain_blocks import count_plain_rows

PLAIN_CELLS = ["1", "0", "0.05", "-10", "x y", '"a,b"', '"12"', '"NAVY"', "NA"]
OTHER_CELLS = ["", " ", '""', "07", '"07"', " 07", '"NA"', '"1.10"', '"1,5"', '"a\nb"', '12"', '"a"b', "1,2"]


def test_a_block_is_plain_only_if_the_csv_module_finds_nothing_in_it():
    draw = random.Random(0)
    for _ in range(400):
        rows = [draw.choices(PLAIN_CELLS, k=3) for _ in range(draw.randint(1, 30))]
        assert count_plain_rows("".join(",".join(row) + "\n" for row in rows).encode(), ",", 3) == len(rows)
        odd_cell = draw.choice(OTHER_CELLS)
        position = draw.randrange(3)
        draw.choice(rows)[position] = odd_cell
        text = "".join(",".join(row) + "\n" for row in rows)
        count = count_plain_rows(text.encode(), ",", 3)
        if position > 0 and re.fullmatch('[ "]*', odd_cell):
            assert [len(row) for row in csv.reader(io.StringIO(text))] == [3] * count
        else:
            assert count is None, text
