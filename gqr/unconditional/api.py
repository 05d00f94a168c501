"""gqr.population."""

from collections.abc import Mapping, Sequence
from typing import Any

from gqr.errors import NotApplicableError, OptionError
from gqr.estimators.origin import Origin
from gqr.io.frames import is_dask
from gqr.io.opening import open_source
from gqr.results.population_effects import PopulationEffects
from gqr.results.single import Results
from gqr.threads import ThreadOptions

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)


def population(
    fit: Results,
    data: Any,
    *,
    before: Mapping[str, Any] | None = None,
    after: Mapping[str, Any] | None = None,
    quantiles: float | Sequence[float] = QUANTILES,
    below: float | Sequence[float] | None = None,
    statistics: str | Sequence[str] | None = None,
    rounded_to: float | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> PopulationEffects:
    """What a change of policy does to the distribution of all the rows together: `after` less `before`.

    Each outcome is moved by the fit's effect at its own rank within its group. That assumes that the effect differs
    between groups only as the formula says.

    Parameters
    ----------
    fit : Results
        Of `gqr.md`, `gqr.clp` or `gqr.did`. It is made again at 50 quantiles, with the same options.
    data : DataFrame or path
        The data that it was fitted to.
    before, after : dict
        By column: one value, one for each row, or a function from the frame to those. Every term that uses the
        column is computed again. A key may also be a term, such as `"treat:post"`. None is the data as observed,
        except that for `gqr.did`, `before` is then no adoption.
    quantiles : sequence of float
        Of the population.
    below : sequence of float
        Thresholds, for the share of the population under each.
    statistics : sequence of "mean", "gap", "gini", "within" and "between"
        The gap is the highest quantile less the lowest; the last two are the variances within and between groups.
        By default all, but no Gini coefficient of an outcome with negative values.
    rounded_to : float
        The unit in which a rounded outcome was recorded. Quantiles and shares then spread each row over its interval.
    """
    from gqr.unconditional.comparison import compare_populations
    from gqr.unconditional.process import refit_on_grid
    from gqr.unconditional.quantities import Quantities
    from gqr.unconditional.scenarios import Scenarios, describe_scenario, read_scenarios

    origin = _origin_of(fit)
    estimator = origin.estimator.for_population()
    wanted = Quantities.read(quantiles=quantiles, below=below, statistics=statistics, rounded_to=rounded_to)
    scenarios = read_scenarios(before, after, origin.sample.request)
    if is_dask(data):
        raise NotApplicableError(
            "population() sorts all rows together, so it needs them in memory and not on Dask. Pass "
            "data[columns].compute() with the columns that the model uses."
        )
    source = open_source(data, origin.sample.request.context)
    process = refit_on_grid(origin, estimator, source, ThreadOptions.read(threads=threads, progress=progress))

    changes = [Scenarios(process, data, source).change(scenario, option) for option, scenario in scenarios.items()]
    if changes[0].equals(changes[1]):
        raise OptionError("before= and after= give every term the same values, so there is no effect to estimate.")
    words = [describe_scenario(scenario, origin.sample.request) for scenario in scenarios.values()]
    return compare_populations(fit._fit, process, changes, words, wanted)


def _origin_of(fit: Any) -> Origin:
    if not isinstance(fit, Results):
        raise OptionError(
            f"population() takes one fit, not a {type(fit).__name__}. From a comparison, choose one method, as in "
            'fits["md"].'
        )
    if fit._origin is None:
        raise NotApplicableError(
            "population() makes the fit again at 50 quantiles, which it cannot do for derived or bootstrapped "
            "estimates. Pass the fit as gqr.md, gqr.clp or gqr.did returned it."
        )
    if not fit._origin.sample.request.spec.group:
        raise NotApplicableError(
            "population() needs the people within the groups, and a second stage alone has none. Fit gqr.md or gqr.clp "
            "to the micro data."
        )
    return fit._origin
