"""What terms and quantiles are called in tables and figures."""

from collections.abc import Iterable, Mapping
from typing import Self

from gqr.formula.columns import Column, FactorColumn
from gqr.formula.terms import FixedEffect
from gqr.stage1.summaries import Quantile


class Latex(str):
    """A label, caption or note that goes into LaTeX unescaped: `Latex(r"$\\Delta$ imports")`.

    Other formats show `text` if it is given, and otherwise the source.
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
    places = max((len(f"{q:.4f}".rstrip("0")) - 2 for q in quantiles if not isinstance(q, str)), default=1)
    return {quantile: _name_quantile(quantile, places) for quantile in quantiles}


def _name_quantile(quantile: Quantile, places: int) -> str:
    if isinstance(quantile, str):
        return quantile.capitalize()
    return f"{quantile:.{places}f}" if round(quantile, 4) == quantile else f"{quantile:.6g}"
