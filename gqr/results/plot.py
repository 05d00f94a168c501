"""gqr.plot: any collection of fits as a figure."""

from collections.abc import Mapping, Sequence
from typing import Any

from gqr import options
from gqr.inference.estimates import Terms
from gqr.report.arguments import read_labels
from gqr.report.figures.effects import plot_effects
from gqr.report.figures.series import FigureOptions
from gqr.results.collection import collect
from gqr.results.results import Results, mean_record


def plot(
    fits: Results | Sequence[Any] | Mapping[Any, Any],
    term: Terms = None,
    *,
    quantiles: Any = None,
    group_quantiles: Any = None,
    uniform: bool = True,
    mean: Results | None = None,
    labels: Mapping[str, str] | None = None,
    seed: int = 0,
    ax: Any = None,
) -> Any:
    """Draw several fits over one another.

    Among other fits, Chen shows its most central group quantile, unless `group_quantiles` chooses others.

    Parameters
    ----------
    fits : Results, Comparison, or a list or dict of them
        A dict's keys name the fits. Nesting gives panels on one scale.
    term, quantiles, group_quantiles, uniform, mean, labels, seed, ax
        As in `Results.plot`.

    Returns
    -------
    matplotlib axes, or for several panels an array of them

    Examples
    --------
    >>> pupils = gqr.simulate.trial().data
    >>> boys, girls = (gqr.md("score ~ 1 | treated", rows, group="school") for _, rows in pupils.groupby("girl"))
    >>> gqr.plot({"Boys": boys, "Girls": girls}).figure.savefig("by_sex.pdf")
    """
    chosen = FigureOptions(
        quantiles=quantiles,
        group_quantiles=group_quantiles,
        uniform=options.read_flag(uniform, "uniform"),
        mean=mean_record(mean),
        labels=read_labels(labels),
        seed=options.read_count(seed, "seed", 0),
    )
    return plot_effects([member.named for member in collect(fits, "figure")], term, chosen, ax)
