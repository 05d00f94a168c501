"""A program written against 0.1.0 keeps working, and keeps its numbers unless CHANGELOG.md lists them as wrong."""

import json
from pathlib import Path

import pytest
from released import recording

from gqr.cli.arguments import parser

RELEASED = json.loads((Path(__file__).parents[1] / "data" / "release_0_1_0.json").read_text(encoding="utf-8"))

# By result, the columns that CHANGELOG.md lists as corrected: Chen's errors under bandwidth="auto".
CORRECTED = dict.fromkeys(["chen", "chen instrumented"], ("std_error", "p_value", "conf_low"))


@pytest.fixture(scope="module")
def data():
    return recording.people()


def positional(parameters):
    return [name for name, kind, _ in parameters if kind == "POSITIONAL_OR_KEYWORD"]


def close_to(value):
    return pytest.approx(value, rel=1e-7, abs=1e-10, nan_ok=True) if isinstance(value, float) else value


def test_every_public_name_is_still_there():
    assert set(RELEASED["interface"]) - set(recording.interface()) == set()


def test_every_call_still_binds_with_the_same_defaults():
    today = recording.interface()
    for name, released in RELEASED["interface"].items():
        if not released:
            continue
        assert [entry for entry in released if entry not in today[name]] == [], name
        if isinstance(released[0], list):
            assert positional(today[name])[: len(positional(released))] == positional(released), name
            assert [entry for entry in today[name] if entry[2] == "required" and entry not in released] == [], name


def test_every_flag_is_still_there():
    assert set(RELEASED["flags"]) - set(recording.flags(parser())) == set()


@pytest.mark.parametrize("name", RELEASED["results"])
def test_a_result_is_as_released(name, data):
    released, today = RELEASED["results"][name], recording.result(name, data)
    assert today["columns"] == released["columns"]
    for row, released_row in zip(today["rows"], released["rows"], strict=True):
        for column, value, released_value in zip(released["columns"], row, released_row, strict=True):
            assert column in CORRECTED.get(name, ()) or value == close_to(released_value), column
