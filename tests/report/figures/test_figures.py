import sys

import numpy as np
import pytest
import textbook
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
    assert lines.pop("95% pointwise")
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
    fit = textbook.md("y ~ x | i(rel, ref=-1)", people.assign(rel=people.year - 2002), group="g")
    points = drawn(fit.plot("rel", quantiles=0.25))["Quantile 0.25"].lines[0]
    assert points.get_xdata().tolist() == [-2, -1, 0, 1]
    np.testing.assert_allclose(
        points.get_ydata().astype(float), np.insert(fit.params[0.25].filter(like="rel").to_numpy(), 1, 0)
    )
    parts = drawn(fit.plot())
    assert set(parts) == {"Quantile 0.1", "Quantile 0.5", "Quantile 0.9", "95% pointwise interval", "Reference period"}
    assert parts["Reference period"].get_xdata() == [-1, -1]


def test_several_dummies_for_one_period_give_a_panel_for_each_set(people):
    data = people.assign(rel=people.year - 2002, cohort=people.state % 2)
    fit = textbook.md("y ~ x | i(rel, C(cohort), ref=-1)", data, group="g")
    axes = fit.plot("rel", quantiles=0.5, labels={"cohort": "Cohort"})
    assert [ax.get_title() for ax in axes] == ["Cohort: 0", "Cohort: 1"]
    for cohort, ax in enumerate(axes):
        expected = [fit.params[0.5].get(f"rel::{time}:cohort::{cohort}", 0) for time in (-2, -1, 0, 1)]
        np.testing.assert_allclose(drawn(ax)["Quantile 0.5"].lines[0].get_ydata().astype(float), expected)


def test_overlaid_event_studies_keep_their_own_references(people):
    data = people.assign(rel=people.year - 2002)
    fits = {f"From {ref}": textbook.md(f"y ~ x | i(rel, ref={ref})", data, group="g") for ref in (-2, -1)}
    parts = drawn(gqr.plot(fits))
    assert [list(parts[f"{name}, quantile 0.5"].lines[0].get_ydata()).index(0) for name in fits] == [0, 1]
    ax = fits["From -1"].plot(quantiles=0.5, ax=fits["From -2"].plot(quantiles=0.5))
    assert "95% uniform" not in drawn(ax)


def test_any_fits_are_overlaid_each_at_its_own_quantiles(fits, fine, mean):
    shown = {"Five": fits["md"], "_Nineteen": fine["md"], "Less CLP": gqr.difference(fits["md"], fits["clp"])}
    parts = {name.strip(): part for name, part in drawn(gqr.plot(shown, "d")).items()}
    for name, fit in shown.items():
        np.testing.assert_allclose(parts[name].get_xydata(), fit.params.loc["d"].reset_index())
    ax = gqr.plot({"Quantiles": fits["md"], "OLS": mean}, "d")
    assert ax.get_xticklabels()[-1].get_text() == "Mean"
    assert [mean.params.loc["d", "mean"]] in [list(line.get_ydata()) for line in ax.lines]


def test_nested_fits_give_panels_with_one_scale_and_one_style_for_each_name(fits, fine):
    left, right = gqr.plot({"Few": {"A": fits["md"], "B": fits["clp"]}, "Many": {"B": fine["chen"], "A": fine["md"]}})
    assert (left.get_title(), right.get_title(), left.get_ylim()) == ("Few", "Many", right.get_ylim())
    assert drawn(left)["A"].get_color() == drawn(right)["A"].get_color() != drawn(left)["B"].get_color()
    assert right.get_ylim()[1] > fine["chen"].conf_int()["conf_high"].loc["d"].xs(0.5, level=1).max()


@pytest.mark.parametrize("own_axes", [False, True])
def test_a_second_fit_on_the_same_axes_gets_its_own_style_and_the_same_legend(fits, own_axes):
    ax = fits["md"].plot(label="Boys", ax=pyplot.subplots()[1] if own_axes else None)
    fits["clp"].plot(label="Girls", color="red", ax=ax)
    [legend] = filter(None, [ax.get_legend(), *ax.figure.legends])
    assert [text.get_text() for text in legend.get_texts()] == ["Boys", "Girls", "95% pointwise"]
    boys, girls = drawn(ax)["Boys"], drawn(ax)["Girls"]
    assert (girls.get_color(), girls.get_linestyle() != boys.get_linestyle()) == ("red", True)
    np.testing.assert_allclose(boys.get_ydata(), fits["md"].params.loc["d"])
    ax.clear()
    assert "Estimate" in drawn(fits["md"].plot(ax=ax))


def test_unnamed_fits_on_the_same_axes_go_by_what_tells_them_apart(fits):
    assert list(drawn(fits["clp"].plot(ax=fits["md"].plot())))[:2] == ["MD", "CLP"]
    ax = fits["md"].plot("c", ax=fits["md"].plot("d"))
    assert (list(drawn(ax))[:2], ax.get_ylabel()) == (["d", "c"], "Effect on y")
    with pytest.raises(gqr.OptionError, match="already run over quantiles"):
        fits["chen"].plot(kind="across", ax=ax)


def test_bars_are_named_too(fits):
    assert "95% pointwise interval" in drawn(gqr.plot([fits["md"]] * 4))
    assert "95% pointwise interval" in drawn(fits["md"].plot(quantiles=0.5))


def test_an_estimate_with_no_error_is_a_point_with_no_band(degenerate):
    ax = degenerate.plot("d")
    np.testing.assert_allclose(drawn(ax)["Estimate"].get_ydata(), degenerate.params.loc["d"])
    assert {x for path in drawn(ax)["95% pointwise"].get_paths() for x in path.vertices[:, 0]} == {0.1, 0.25}


def test_the_first_stage_shows_sizes_and_the_spread_of_effects(people):
    stage = textbook.first_stage("y ~ x", people, group="g")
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
    [
        ({"term": "dd"}, "Did you mean"),
        ({"kind": "heatmap"}, "Chen"),
        ({"mean": 3}, "mean"),
        ({"ax": "left"}, "axes"),
        ({"color": "reddish"}, "colours"),
    ],
)
def test_a_bad_choice_says_why(fits, options, message):
    with pytest.raises(gqr.OptionError, match=message):
        fits["md"].plot(**options)


def test_a_fit_that_lacks_the_term_is_not_dropped_silently(fits, people):
    named = {"IV": fits["md"], "Reduced form": textbook.md("y ~ x | z", people, group="g")}
    with pytest.warns(gqr.GqrWarning, match="leaves out 'Reduced form', with no estimate of d"):
        gqr.plot(named)
    assert len(gqr.plot(named, ["d", "z"])) == 2
