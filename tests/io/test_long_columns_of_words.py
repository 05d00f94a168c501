"""pyarrow parses a file in blocks, and the one untidy word may be in any of them."""

import pytest

import gqr

ROWS = 120_000  # over two blocks of a megabyte


@pytest.mark.parametrize("position", [1000, ROWS // 2, ROWS - 1])
@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        (" Ohio", "Ohio"),
        ("Ohio\t", "Ohio"),
        ('"Ohio "', "Ohio"),
        ("Que\u0301bec", "Québec"),
        ('""', "missing"),
        ('"#N/A"', "missing"),
    ],
)
def test_one_untidy_word(tmp_path, position, cell, expected):
    cells = ["New York"] * ROWS
    cells[position] = cell
    path = tmp_path / "a.csv"
    path.write_text("sex,state\n" + "".join(f"not given,{each}\n" for each in cells), encoding="utf-8")
    states = gqr.read(path).state.fillna("missing")
    assert states[states != "New York"].to_dict() == {position: expected}


def test_words_that_are_missing_for_whole_blocks(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("sex,state\nmale,New York\n" + "would rather not say,\n" * ROWS)
    assert gqr.read(path).state.dropna().tolist() == ["New York"]
