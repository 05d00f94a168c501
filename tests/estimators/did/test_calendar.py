"""Periods and adoption dates in every spelling give the fit of plain counts, or an error whose remedy does."""

import re

import numpy as np
import pandas as pd
import pytest
import textbook

import gqr
from gqr.estimators.did.calendar import read_dates
from gqr.estimators.did.estimator import PARTLY_TREATED
from gqr.sample.complete_rows import RolloutColumns

COUNT = 14
CELLS = pd.DataFrame([(unit, t) for unit in range(24) for t in range(COUNT)], columns=["unit", "t"])
CELLS["start"] = np.array([3, 5, 8, np.nan])[CELLS.unit % 4]
EVENTS = (CELLS.t - CELLS.start).fillna(-np.inf)
MONTHS = pd.date_range("2010-08", periods=COUNT, freq="MS")
QUARTERS = pd.date_range("2010", periods=COUNT, freq="QS")
YEARS = pd.date_range("2000", periods=COUNT, freq="YS")
WEEKDAYS = pd.bdate_range("2021-03-03", periods=COUNT)


def dated(periods, never=np.nan, adoptions=None, cells=CELLS):
    starts = dict(enumerate(periods if adoptions is None else adoptions))
    return cells.assign(t=cells.t.map(dict(enumerate(periods))), start=[starts.get(t, never) for t in cells.start])


def read(data):
    return read_dates(RolloutColumns(unit="unit", time="t", adopted="start"), data.t, data.start)


def assert_counts_periods(data, partly_treated=False):
    dates = read(data)
    np.testing.assert_array_equal(dates.calendar.event_times(dates.time, dates.adopted), EVENTS)
    np.testing.assert_array_equal(dates.is_partly_treated, (EVENTS == 0) & partly_treated)


@pytest.mark.parametrize(
    "periods",
    [
        100 * MONTHS.year + MONTHS.month,
        100 * QUARTERS.year + QUARTERS.month + 2,
        100 * YEARS.year + 6,
        10 * QUARTERS.year + QUARTERS.quarter,
        QUARTERS.year + QUARTERS.quarter / 10,
        (MONTHS.year + MONTHS.month / 100).astype("float32"),
        MONTHS.strftime("%Y%m%d").astype(int),
        pd.bdate_range("2021-03-24", periods=COUNT).strftime("%Y%m%d").astype(int),
        pd.date_range("2020-12-25", periods=COUNT).strftime("%Y%j").astype(int),
        WEEKDAYS,
        WEEKDAYS.tz_localize("America/New_York"),
        WEEKDAYS.to_period("D"),
        pd.bdate_range("2021-03-01", periods=COUNT, freq="C", weekmask="Sun Mon Tue Wed Thu"),
        pd.date_range("2021-03-03", periods=COUNT),
        *(WEEKDAYS.strftime(spelling) for spelling in ("%d%b%Y", "%m/%d/%Y", "%d.%m.%Y", "%B %d, %Y", "%Y/%m/%d")),
        *(MONTHS.strftime(spelling) for spelling in ("%Ym%m", "%b %Y", "%Y-%m", "%d%b%Y %H:%M:%S")),
        YEARS.strftime("%d/%m/%Y"),
        QUARTERS.to_period("Q").strftime("Q%q %Y"),
        QUARTERS.to_period("Q").strftime("%Yq%q"),
    ],
    ids=lambda periods: str(periods[1]),
)
def test_event_time_counts_periods(periods):
    assert_counts_periods(dated(periods))


@pytest.mark.parametrize("never", [0, -1, -9, 99, 999, -999, 9999, 999_999, np.inf])
@pytest.mark.parametrize("periods", [YEARS.year, 100 * MONTHS.year + MONTHS.month], ids=["years", "packed"])
def test_a_code_that_can_be_no_date_means_never(periods, never):
    assert_counts_periods(dated(periods, never))


def test_never_may_be_a_far_date_in_another_unit():
    data = dated(YEARS, pd.NaT)
    far = data.start.astype("M8[s]").fillna(pd.Timestamp("9999-12-31").as_unit("s"))
    assert_counts_periods(data.assign(t=data.t.astype("M8[ns]"), start=far))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (dated(range(COUNT), 0), "If 0 stands for never"),
        (dated(range(COUNT), -1), "If -1 stands for never"),
        (dated(range(600, 600 + COUNT), 99), "If 99 stands for never"),
        (dated(YEARS.year, 888), "If 888 stands for never"),
        (dated([10 * (2010 + k // 2) + k % 2 + 1 for k in range(COUNT)], 0), "how many periods a year has"),
        (dated([2010 + k // 2 + (k % 2 + 1) / 10 for k in range(COUNT)]), "how many periods a year has"),
        (dated(100 * QUARTERS.year + QUARTERS.quarter), "how many periods a year has"),
        (dated([*range(201046, 201053), *range(201101, 201108)]), "If it has 52"),
        (dated(MONTHS.strftime("%d/%m/%Y"), pd.NaT, MONTHS), "day and month could be swapped"),
        (dated(YEARS, adoptions=YEARS.year), "cannot be compared"),
        (dated(YEARS.year, pd.NaT, YEARS), "cannot be compared"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unclear_calendar_is_refused_with_a_line_that_mends_it(data, message):
    data = data.copy()
    with pytest.raises(gqr.DataError, match=message) as refusal:
        read(data)
    exec(re.search(r"(?:with|use) (data\[.*\))[.,]", str(refusal.value))[1], {"data": data, "pd": pd})
    assert_counts_periods(data)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        *((dated(MONTHS, pd.Timestamp(day)), f"If {day} stands") for day in ("1960-01-01", "1959-12-01", "1900-01-01")),
        (dated(WEEKDAYS, pd.Timestamp("1962-09-26")), "looks like a code"),
        (dated(WEEKDAYS.strftime("%d%b%Y"), "never"), "such as 'never'"),
        (dated(WEEKDAYS.strftime("%m/%d/%y")), "year of four digits"),
        (dated(100 * MONTHS.year + MONTHS.month, adoptions=MONTHS.year), "holds 2010, which is no such date"),
        (dated([float(f"{day.year}.{day.month}") for day in MONTHS]), "2010.1 and 2010.10"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_date_is_named(data, message):
    with pytest.raises(gqr.DataError, match=message):
        read(data)


def test_zero_is_a_date_where_never_has_another_code():
    data = CELLS.assign(start=CELLS.start.replace(3, 0))
    np.testing.assert_array_equal(read(data).adopted, data.start.fillna(np.inf))


@pytest.mark.parametrize(
    ("periods", "adoptions", "partly_treated"),
    [
        (YEARS.year, YEARS.year + 0.08, True),
        (YEARS, YEARS + pd.Timedelta(days=40), True),
        (YEARS.to_period("Y"), YEARS + pd.Timedelta(days=40), True),
        (YEARS + pd.offsets.YearEnd(), YEARS + pd.Timedelta(days=40), True),
        (YEARS + pd.offsets.YearEnd(), YEARS, False),
        (YEARS + pd.offsets.YearEnd(), None, False),
        (YEARS + pd.Timedelta(days=100), YEARS, False),  # the days of a survey
        (WEEKDAYS, WEEKDAYS.shift(-1) + pd.Timedelta(days=1), False),  # Saturday counts from Monday.
    ],
)
def test_a_period_is_partly_treated_if_adoption_falls_in_its_course(periods, adoptions, partly_treated):
    assert_counts_periods(dated(periods, adoptions=adoptions), partly_treated)


def test_months_as_fractions_of_a_year_can_be_partly_treated():
    months = (2010 + np.arange(COUNT) / 12).astype("float32").astype(float)
    assert not read(dated(months)).is_partly_treated.any()
    np.testing.assert_array_equal(read(dated(months, adoptions=months + 0.04)).is_partly_treated, EVENTS == 0)


ROWS = CELLS.loc[CELLS.index.repeat(3)].reset_index(drop=True)
ROWS["y"] = np.random.default_rng(0).normal(size=len(ROWS)) + (ROWS.t >= ROWS.start)


def did(data, **options):
    return textbook.did("y ~ 1", data, unit="unit", time="t", adopted="start", quantiles=0.5, **options)


@pytest.mark.parametrize("method", ["imputation", "not_yet", "never"])
def test_a_partly_treated_period_is_left_out_and_counted(method):
    fit = did(ROWS.assign(start=ROWS.start + 0.08), method=method)
    without = did(ROWS[ROWS.t != ROWS.start], method=method)
    np.testing.assert_allclose([fit.params, fit.std_errors], [without.params, without.std_errors])
    assert fit.dropped.loc[PARTLY_TREATED].tolist() == [54, 18]


@pytest.mark.parametrize("never", [0, np.nan, 99_999])
@pytest.mark.parametrize(("unit", "first"), [("td", 18_300), ("tw", 2_645), ("tm", 600), ("tq", 200), ("th", 100)])
@pytest.mark.parametrize("formatted", [["t"], ["start"], ["t", "start"]], ids="+".join)
def test_a_stata_format_on_either_column_changes_nothing(formatted, unit, first, never, tmp_path):
    path = tmp_path / "rollout.dta"
    counts = dated(np.arange(first, first + COUNT, dtype=float), never, cells=ROWS)
    writer = pd.io.stata.StataWriter(path, counts, write_index=False)
    for name in formatted:
        writer.fmtlist[list(counts).index(name)] = f"%{unit}"
    writer.write_file()
    np.testing.assert_allclose(did(path).params, did(ROWS).params)


def test_counts_keep_a_unit_period_of_one_row():
    rows = ROWS.assign(y=1.0 * (ROWS.y > 0.5))
    counts = rows.groupby(["unit", "t", "y"], as_index=False).agg(n=("y", "size"), start=("start", "first"))
    options = {"unit": "unit", "time": "t", "adopted": "start", "quantiles": "mean"}
    fit = textbook.did("y ~ 1", counts, weights="n", **options)
    np.testing.assert_allclose(fit.params, textbook.did("y ~ 1", rows, **options).params)


@pytest.mark.parametrize(("first", "code"), [(1, -8), (1, -2), (600, -98), (600, 88), (2000, 1900)])
def test_a_rarer_code_for_never_does_not_drop_the_controls(first, code):
    periods = range(first, first + COUNT)
    with pytest.raises(gqr.DataError, match=f"holds {code}, .* looks like a code"):
        read(dated(periods, never=code))
    with_other_controls = dated(periods, never=code).assign(start=lambda data: data.start.mask(data.unit == 3))
    assert read(with_other_controls).adopted.min() == code


def test_every_other_week_is_not_counted_as_plain_numbers():
    weeks = [*range(201944, 201953, 2), *range(202002, 202019, 2)]
    with pytest.raises(gqr.DataError, match="If it has 52"):
        read(dated(weeks))
