"""With millions of groups, the second stage reads its outcomes in blocks. Tiny blocks must change nothing."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import textbook
from oracles import assert_same_fit

from gqr.stage2.linear import outcomes, system

QUANTILES = [0.3, 0.5, 0.7]


def in_small_blocks(monkeypatch, numbers=100):
    monkeypatch.setattr(outcomes, "NUMBERS_AT_ONCE", numbers)
    monkeypatch.setattr(system, "ABSORBED_AT_ONCE", 3 * numbers)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + female | c", {}),
        ("y ~ x + female | c + fe(state) + fe(year) | d ~ z + z2", {"cluster": "state", "weights": "w"}),
        ("y ~ x | c + fe(region)", {"cluster": "state", "model": "within", "small_sample": "jackknife"}),
        ("y ~ x | c", {"model": "random"}),
        ("y ~ x | c", {"model": "within_efficient"}),
    ],
)
def test_blocks_of_rows_give_the_same_fit(people, formula, options, monkeypatch):
    people["female"] = people.female.where(people.g % 9 > 0, 0)
    expected = textbook.md(formula, people, group="g", quantiles=QUANTILES, **options)
    in_small_blocks(monkeypatch)
    found = pickle.loads(pickle.dumps(textbook.md(formula, people, group="g", quantiles=QUANTILES, **options)))
    assert_same_fit(found, expected, rtol=1e-9)
    assert_same_fit(found.bootstrap(draws=99), expected.bootstrap(draws=99), rtol=1e-8)


def test_a_large_fit_makes_no_second_copy_of_the_groups_fits(monkeypatch):
    in_small_blocks(monkeypatch, 10_000)
    group, values = np.arange(60_000) // 60, np.random.default_rng(0).normal(size=(60_000, 4))
    data = pd.DataFrame(values, columns=["y", "a", "b", "c"]).assign(g=group, state=group % 50, d=np.sin(group))
    options = {"group": "g", "cluster": "state", "quantiles": np.arange(10, 91) / 100}
    textbook.md("y ~ a + b + c | d + fe(state)", data[:12_000], **options)  # Imports take memory too.
    tracemalloc.start()
    try:
        textbook.md("y ~ a + b + c | d + fe(state)", data, **options)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 2.5 * (1000 * 81 * 4 * 8)
