"""Intervals that are lopsided, one-sided or the whole line, in every format and figure."""

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import textbook
from matplotlib import pyplot

import gqr
from gqr.report.figures import series
from gqr.report.tables import body

# Around each of five estimates.
OFFSETS = np.array([[-0.1, 0.3], [-0.2, np.inf], [-np.inf, np.inf], [-np.inf, 0.1], [-0.1, 0.2]])


@pytest.fixture(autouse=True)
def open_ended(monkeypatch):
    def intervals(estimates, *_):
        shape = (*estimates.values.shape, 2)
        return estimates.values[..., None] + np.resize(OFFSETS, shape)

    monkeypatch.setattr(body, "pointwise_intervals", intervals)
    monkeypatch.setattr(series, "pointwise_intervals", intervals)
    monkeypatch.setattr(series, "uniform_band", intervals)
    yield
    pyplot.close("all")


def test_every_format_shows_an_infinite_end(fits, tmp_path):
    table = gqr.table(fits["md"], keep="d", show="ci", digits=2)
    low = f"{fits['md'].params.loc['d', 0.25] - 0.2:.2f}"
    for text in (table.to_text(), table.to_markdown(), table.to_csv()):
        assert f"[{low}, inf)" in text
        assert "(-inf, inf)" in text
    assert r"$(-\infty,\,\infty)$" in table.to_latex()
    assert "(&#8722;&#8734;, &#8734;)" in table.to_html()
    table.save(tmp_path / "t.docx")
    table.save(tmp_path / "t.xlsx")
    in_word = {cell.text for row in docx.Document(tmp_path / "t.docx").tables[0].rows for cell in row.cells}
    in_excel = {cell.value for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active for cell in row}
    assert {f"[{low}, ∞)", "(−∞, ∞)"} <= in_word & in_excel


def arrowheads(ax, marker):
    lines = [line for line in ax.lines if line.get_marker() == marker and line.get_linestyle() == "None"]
    return {round(float(x), 1) for line in lines for x in line.get_xdata()}


@pytest.mark.parametrize("count", [1, 2, 4])
def test_an_infinite_end_runs_off_axes_that_keep_their_scale(fits, count):
    ax = gqr.plot([fits["md"]] * count, "d")
    ax.figure.canvas.draw()
    values = fits["md"].params.loc["d"].to_numpy()
    ends = values[:, None] + OFFSETS
    finite = [*values, *ends[np.isfinite(ends)], 0]
    margin = 0.05 * np.ptp(finite)
    bottom, top = ax.get_ylim()
    np.testing.assert_allclose([bottom, top], [min(finite) - margin, max(finite) + margin])
    heights = np.concatenate([path.vertices[:, 1] for drawn in ax.collections for path in drawn.get_paths()])
    assert heights.min() < bottom < top < heights.max()
    assert 0.5 in arrowheads(ax, "^") & arrowheads(ax, "v")
    assert not {0.1, 0.9} & (arrowheads(ax, "^") | arrowheads(ax, "v"))
    assert "Unbounded" in ax.get_legend_handles_labels()[1]


def test_a_band_shows_a_finite_end_beside_an_infinite_one(fits):
    ax = fits["md"].plot("d")
    high = fits["md"].params.loc["d", 0.1] + OFFSETS[0, 1]
    for band in ax.collections:
        [outline] = band.get_paths()
        assert outline.contains_point((0.15, high - 0.01))
        assert not outline.contains_point((0.15, high + 0.01))
        assert outline.contains_point((0.2, high + 1))


def test_an_event_study_marks_its_infinite_ends(people):
    fit = textbook.md("y ~ 1 | i(year, ref=2000)", people, group="g", quantiles=0.5)
    ax = fit.plot("year")
    ax.figure.canvas.draw()
    assert np.abs(ax.get_ylim()).max() < fit.params.abs().max().iloc[0] + 1
    assert arrowheads(ax, "^")


def test_one_vast_interval_does_not_flatten_an_event_study(monkeypatch):
    def intervals(estimates, *_):
        halves = np.where(np.array(estimates.names) == "year::3", 500.0, 1.0)
        return estimates.values[..., None] + halves[:, None, None] * [-1, 1]

    monkeypatch.setattr(series, "pointwise_intervals", intervals)
    monkeypatch.setattr(series, "uniform_band", intervals)
    state, year, _ = np.indices((30, 4, 10)).reshape(3, -1)
    data = pd.DataFrame({"state": state, "year": year, "y": np.random.default_rng(0).normal(size=len(year))})
    ax = textbook.md("y ~ 1 | i(year, ref=0)", data, group=["state", "year"], quantiles=0.5).plot("year")
    ax.figure.canvas.draw()
    assert 1 < np.abs(ax.get_ylim()).max() < 2
    assert max(np.max(segment) for drawn in ax.collections for segment in drawn.get_segments()) > 499
    assert not arrowheads(ax, "^")
