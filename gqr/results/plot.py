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
    """Overlay a list of fits, a `Comparison`, or a dict of named ones. Nesting gives panels on one scale.

    The other arguments are those of `Results.plot`. Returns the axes; for several panels, an array of them.
    Among other fits, Chen shows its most central group quantile, unless `group_quantiles` chooses others.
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
