import sys

import numpy as np
import pytest
from matplotlib import pyplot

import gqr


@pytest.fixture(autouse=True)
def close_figures():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def drawn(ax):
    return dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))


def test_a_curve_has_its_estimates_both_bands_and_the_mean(fits, mean):
    _, own = pyplot.subplots()
    assert fits["md"].plot("d", mean=mean, ax=own) is own
    parts = drawn(own)
    np.testing.assert_allclose(parts["Estimate"].get_ydata(), fits["md"].params.loc["d"])
    assert parts["Effect on the mean"].get_ydata()[0] == mean.params.loc["d", "mean"]
    for name, rows in (
        ("95% pointwise", fits["md"].tidy().query("term == 'd'")),
        ("95% uniform", fits["md"].uniform_band("d")),
    ):
        assert set(parts[name].get_paths()[0].vertices[:, 1].round(9)) == {
            *rows.conf_low.round(9),
            *rows.conf_high.round(9),
        }


def test_a_comparison_overlays_methods_that_differ_in_more_than_colour(fits):
    lines = drawn(fits.plot())
    assert list(lines) == ["CLP", "MD", "Chen, group quantile 0.5"]
    assert (
        len({line.get_marker() for line in lines.values()})
        == len({line.get_linestyle() for line in lines.values()})
        == 3
    )


def test_chen_has_slices_and_a_heat_map(fits):
    surface = fits["chen"].params.loc["d"].unstack()
    np.testing.assert_allclose(fits["chen"].plot(kind="heatmap").images[0].get_array(), surface.T)
    np.testing.assert_allclose(drawn(fits["chen"].plot())["Group quantile 0.75"].get_ydata(), surface[0.75])
    np.testing.assert_allclose(
        drawn(fits["chen"].plot(kind="across", quantiles=[0.1, 0.9]))["Quantile 0.9"].get_ydata(), surface.loc[0.9]
    )


def test_several_terms_give_small_multiples(fits):
    assert [ax.get_title() for ax in fits.plot(["d", "c", "x"], labels={"c": "In $ or $"})] == [
        "d",
        r"In \$ or \$",
        "x",
    ]


def test_an_event_study_runs_over_event_time_with_its_reference_at_zero(people):
    fit = gqr.md("y ~ x | i(rel, ref=-1)", people.assign(rel=people.year - 2002), group="g")
    points = drawn(fit.plot("rel", quantiles=0.25))["Quantile 0.25"].lines[0]
    assert points.get_xdata().tolist() == [-2, -1, 0, 1]
    np.testing.assert_allclose(
        points.get_ydata().astype(float), np.insert(fit.params[0.25].filter(like="rel").to_numpy(), 1, 0)
    )
    assert len(drawn(fit.plot())) == 3


def test_the_first_stage_shows_sizes_and_the_spread_of_effects(people):
    stage = gqr.first_stage("y ~ x", people, group="g")
    sizes, spread = stage.plot()
    assert sum(bar.get_height() for bar in sizes.patches) == 120
    np.testing.assert_allclose(drawn(spread)["Median group"].get_ydata(), stage.to_frame().iloc[:, 1:].median())


def test_without_matplotlib_the_error_names_the_extra(fits, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(gqr.MissingExtraError, match="`plot` extra"):
            fits.plot()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"term": "dd"}, "Did you mean"), ({"kind": "heatmap"}, "Chen"), ({"mean": 3}, "mean"), ({"ax": "left"}, "axes")],
)
def test_a_bad_choice_says_why(fits, options, message):
    with pytest.raises(gqr.OptionError, match=message):
        fits["md"].plot(**options)
