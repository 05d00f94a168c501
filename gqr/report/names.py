"""What terms and quantiles are called in tables and figures: the user's labels, then the data's, then their names."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Self

from gqr.errors import GqrWarning, listing, nearest, warn
from gqr.formula.columns import Column, FactorColumn
from gqr.formula.terms import FixedEffect
from gqr.report.record import Fit
from gqr.stage1.summaries import Quantile
from gqr.stage1.thresholds import Threshold, are_thresholds

# gqr's own words in tables and figures, which `labels` may replace.
_WORDS = (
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
    "Below",
    "Threshold",
    "Group quantile",
    "Mean",
)
# A threshold that is a value of a continuous outcome is shown with this many significant digits, at the least.
_THRESHOLD_DIGITS = 4


class Latex(str):
    """A label, caption or note that goes into LaTeX unescaped.

    Parameters
    ----------
    source : str
        The LaTeX.
    text : str
        What other formats show. By default, the source.

    Examples
    --------
    >>> fit = gqr.md("score ~ income | treated", gqr.simulate.trial().data, group="school")
    >>> table = gqr.table(fit, labels={"treated": gqr.Latex("$D_s$", "Treated")})
    >>> "$D_s$" in table.to_latex()
    True
    """

    source: str

    def __new__(cls, source: str, text: str | None = None) -> Self:
        label = super().__new__(cls, source if text is None else text)
        label.source = source
        return label


class Joined(str):
    """Text made of pieces, some of which may be `Latex`."""

    pieces: tuple[str, ...]


def join(pieces: Iterable[str], separator: str = "") -> str:
    spaced = [part for piece in pieces for part in (separator, piece)][1:]
    if not any(isinstance(piece, Latex | Joined) for piece in spaced):
        return "".join(spaced)
    joined = Joined("".join(spaced))
    joined.pieces = tuple(spaced)
    return joined


def name_term(term: Column, labels: Mapping[str, str]) -> str:
    """A term's own label; or else its name, with the labels of the variables in it."""
    if term.name in labels:
        return labels[term.name]
    named = [name_factor(factor, labels) for factor in term.multiplicands]
    if named == [factor.name for factor in term.multiplicands]:
        return term.name
    return join(named, " × ")


def name_factor(factor: FactorColumn, labels: Mapping[str, str]) -> str:
    if factor.name in labels:
        return labels[factor.name]
    if factor.variable is not None and factor.variable in labels and factor.level is not None:
        return join([labels[factor.variable], ": ", factor.level])
    return factor.name


def name_effect(effect: FixedEffect, labels: Mapping[str, str]) -> str:
    if effect.name in labels or labels.keys().isdisjoint(effect.keys):
        return labels.get(effect.name, effect.name)
    keys = join([labels.get(key, key) for key in effect.keys], " × ")
    if not effect.slopes:
        return keys
    return join([keys, " [", join([labels.get(slope, slope) for slope in effect.slopes], ", "), "]"])


def name_quantiles(quantiles: Iterable[Quantile]) -> dict[Quantile, str]:
    """With the same number of decimals for all."""
    quantiles = list(quantiles)
    if are_thresholds(quantiles):
        return _name_thresholds(quantiles)
    places = max((len(f"{q:.4f}".rstrip("0")) - 2 for q in quantiles if not isinstance(q, str)), default=1)
    return {quantile: _name_quantile(quantile, places) for quantile in quantiles}


def _name_thresholds(thresholds: Sequence[Quantile]) -> dict[Quantile, str]:
    """In full, if all are short. Otherwise with the fewest digits that tell them apart."""
    names = {one: one.capitalize() if isinstance(one, str) else str(one) for one in thresholds}
    numbers = [one for one in thresholds if not isinstance(one, str)]
    fractions = [one for one in numbers if not one.is_integer()]
    if all(len(names[one]) <= 2 * _THRESHOLD_DIGITS for one in fractions):
        return names
    for digits in range(_THRESHOLD_DIGITS, sys.float_info.dig + 1):
        shortened = names | {one: str(Threshold(f"{one:.{digits}g}")) for one in fractions}
        if len(set(shortened.values())) == len(names):
            return shortened
    return names


def _name_quantile(quantile: Quantile, places: int) -> str:
    if isinstance(quantile, str):
        return quantile.capitalize()
    return f"{quantile:.{places}f}" if round(quantile, 4) == quantile else f"{quantile:.6g}"


def merge_labels(fits: Sequence[Fit], given: Mapping[str, str]) -> dict[str, str]:
    return {name: text for fit in fits for name, text in fit.labels.items()} | dict(given)


def warn_of_unmatched(given: Mapping[str, str], fits: Sequence[Fit], shown: Iterable[str] = ()) -> None:
    """A label for a term that is not shown still matches, so one dict can serve all of a paper's tables."""
    known = dict.fromkeys([*(name for fit in fits for name in _names_in(fit) if name), *shown, *_WORDS])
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
