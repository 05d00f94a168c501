"""The figures, tables and command line of gqr.did."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import textbook
from did_oracles import DATING, groups_of, roll_out
from expected import leveraged, warnings_matching
from matplotlib import pyplot

import gqr
from gqr.cli import main

PEOPLE = roll_out(seen=1)

pytestmark = leveraged


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def did(data=PEOPLE, **options):
    return textbook.did("y ~ 1", data, **DATING | {"quantiles": 0.3} | options)


def marks(ax):
    return {line.get_label(): line.get_xdata()[0] for line in ax.lines if len(line.get_xdata())}


def test_an_event_study_marks_adoption_and_its_reference():
    found = marks(did(method="never", by="event").plot())
    assert (found["Adoption"], found["Reference period"]) == (-0.5, -1)
    ax = did(by="event", leads=2).plot()
    assert marks(ax)["Adoption"] == -0.5
    assert "Reference: all earlier periods" in ax.get_legend_handles_labels()[1]


@pytest.mark.parametrize("frequency", ["D", "M", "Q"])
def test_dated_cohorts_stand_as_far_apart_as_their_dates(frequency):
    data = roll_out(years=8, seen=1, dates=(2002, 2003, 2007, np.nan))
    periods = dict(zip(range(2000, 2008), pd.period_range("2010-07-01", periods=8, freq=frequency), strict=True))
    ax = did(data.assign(year=data.year.map(periods), adopted=data.adopted.map(periods)), by="cohort").plot()
    near, far = np.diff(ax.containers[0].lines[0].get_xdata())
    first, second, third = (periods[year].start_time for year in (2002, 2003, 2007))
    assert far / near == pytest.approx((third - second) / (second - first))


def test_ticks_take_in_zero_and_do_not_overlap():
    fit = did(roll_out(units=24, years=20, seen=1, dates=(2003, 2004, 2016, np.nan)), method="never", by="event")
    assert 0 in fit.plot().get_xticks()
    for ax in [fit.aggregate("cohort").plot(), *fit.aggregate("cell").plot()]:
        ax.figure.draw_without_rendering()
        boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
        assert len(boxes) > 1
        assert not any(left.overlaps(right) for left, right in pairwise(boxes))


def test_the_picture_shows_what_became_of_each_group():
    data = PEOPLE.assign(adopted=PEOPLE.adopted.mask(PEOPLE.unit == 7, 1999)).query("unit != 0 or year != 2001")
    in_one = (data.unit == 0) & (data.year == 2005)
    data = data[~in_one | (in_one.cumsum() == 1)]
    with warnings_matching("no untreated comparison"):
        ax = did(data).plot_rollout()
    legend = ax.figure.legends[0]
    colours = [patch.get_facecolor()[:3] for patch in legend.get_patches()]
    meaning = dict(zip(colours, [text.get_text() for text in legend.get_texts()[1:]], strict=True))
    rows = [[meaning[tuple(colour)] for colour in row] for row in ax.images[0].get_array()[:2].tolist()]
    assert [label.get_text() for label in ax.get_yticklabels()[:3]] == ["7", "0", "4"]
    assert rows[0] == ["Dropped: treated, with no untreated comparison"] * 6
    assert rows[1][:5] == ["Untreated", "No complete row", "Untreated", "Treated", "Treated"]
    assert rows[1][5].startswith("Dropped: too few rows")


def test_a_tables_baseline_is_the_untreated_groups_average():
    untreated = groups_of(PEOPLE).query("d == 0")
    expected = f"{np.average(untreated.q, weights=untreated.n):.4f}"
    fit = did(leads=1)
    assert fit.params.index.tolist() == ["ATT", "event::-1"]
    text = str(gqr.table(fit, baseline="ATT", digits=4))
    assert expected in text
    assert "before adoption, or without it" in " ".join(text.split())
    two_way = textbook.md(
        "y ~ 1 | d + fe(unit) + fe(year)", PEOPLE, group=["unit", "year"], cluster="unit", quantiles=0.3
    )
    assert str(gqr.table([fit, two_way], baseline="d", digits=4)).count(expected) == 2
    with pytest.raises(gqr.OptionError, match="ATT"):
        gqr.table(fit, baseline="d")


def test_the_command_line_gives_the_same_fit_and_its_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PEOPLE.to_csv("people.csv", index=False)
    command = ["did", "y ~ x", "people.csv", "--unit", "unit", "--time", "year"]
    flags = "--adopted adopted --by event --leads 2 --quantiles 0.3 --slopes common --weights w --at x=1"
    assert main([*command, *flags.split(), "--out", "t.csv", "--out", "f.png", "--rollout", "r.png"]) == 0
    fit = gqr.did(
        "y ~ x", PEOPLE, by="event", leads=2, quantiles=0.3, slopes="common", weights="w", at={"x": 1}, **DATING
    )
    assert capsys.readouterr().out.split() == str(fit).split()
    assert {path.name for path in tmp_path.iterdir()} == {"people.csv", "t.csv", "f.png", "r.png"}
    assert main([*command, "--adopted", "d"]) == 1
    assert "takes the date" in capsys.readouterr().err
