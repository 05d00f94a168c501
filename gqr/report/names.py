"""What terms and quantiles are called in tables and figures."""

import re
from collections.abc import Iterable, Mapping
from typing import Self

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


def factors_of(term: str) -> list[str]:
    """Split an interaction at the colons that are outside brackets and are not i()'s pair."""
    parts, depth, start = [], 0, 0
    for found in re.finditer(r"::|[][():]", term):
        depth += (found.group() in "([") - (found.group() in ")]")
        if found.group() == ":" and depth == 0:
            parts.append(term[start : found.start()])
            start = found.end()
    return [*parts, term[start:]]


def dummy_of(factor: str) -> tuple[str, str] | None:
    """The variable and the level, if this is a dummy's name."""
    found = re.fullmatch(r"(.+?)::(.+)", factor) or re.fullmatch(r"C\(([^,()]+).*\)\[(?:T\.)?(.+)\]", factor)
    found = found or re.fullmatch(r"([^()]+)\[(?:T\.)?(.+)\]", factor)
    return (found.group(1), found.group(2)) if found else None


def name_term(term: str, labels: Mapping[str, str]) -> str:
    """A term's own label; or else its name, with the labels of the variables in it."""

    def name_factor(factor: str) -> str:
        dummy = None if factor in labels else dummy_of(factor)
        return join([labels[dummy[0]], ": ", dummy[1]]) if dummy and dummy[0] in labels else labels.get(factor, factor)

    factors = [term] if term in labels else factors_of(term)
    named = [name_factor(factor) for factor in factors]
    return term if named == factors and term not in labels else join(named, " × ")


def name_quantiles(quantiles: Iterable[Quantile]) -> dict[Quantile, str]:
    """With the same number of decimals for all."""
    quantiles = list(quantiles)
    places = max((len(f"{q:.4f}".rstrip("0")) - 2 for q in quantiles if not isinstance(q, str)), default=1)
    return {
        q: "Mean" if isinstance(q, str) else f"{q:.{places}f}" if round(q, 4) == q else f"{q:.6g}" for q in quantiles
    }
