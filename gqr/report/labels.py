"""The user's labels over the data's own, and a warning for those that match nothing."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from gqr.errors import GqrWarning, listing, nearest, warn
from gqr.report.record import Fit

# gqr's own words in tables and figures, which `labels` may replace.
WORDS = (
    "Outcome",
    "Pre-trend p-value",
    "Observations",
    "Groups",
    "Clusters",
    "Sampling weights",
    "Group weights",
    "Evaluated at",
    "Instrument F",
    "Median F within groups",
    "Conditional F",
    "J test [p-value]",
    "Untreated groups",
    "Quantile",
    "Group quantile",
    "Mean",
)


def merge_labels(fits: Sequence[Fit], given: Mapping[str, str]) -> dict[str, str]:
    return {name: text for fit in fits for name, text in fit.labels.items()} | dict(given)


def warn_of_unmatched(given: Mapping[str, str], fits: Sequence[Fit], shown: Iterable[str] = ()) -> None:
    """A label for a term that is not shown still matches, so one dict can serve all of a paper's tables."""
    known = dict.fromkeys([*(name for fit in fits for name in _names_in(fit) if name), *shown, *WORDS])
    if unmatched := [name for name in given if name not in known]:
        warn(
            GqrWarning(
                f"labels names {listing(map(repr, unmatched))}, which no term, column or row here is called. "
                f"Correct or remove it. {nearest(unmatched[0], known)}"
            )
        )


def _names_in(fit: Fit) -> Iterator[str | None]:
    for term in fit.estimates.terms:
        yield term.name
        for factor in term.multiplicands:
            yield from (factor.name, factor.variable)
    specification = fit.specification
    yield from (specification.outcome, specification.weights, fit.group_weights)
    yield from (*specification.group, *specification.cluster, *specification.instruments)
    yield from (*specification.micro, *specification.group_level, *specification.endogenous)
    for effect in specification.absorbed:
        yield from (effect.name, f"{effect.name} FE", *effect.keys, *effect.slopes)
