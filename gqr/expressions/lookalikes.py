"""Two spellings of one label, such as "male" and "Male ", which are more often a slip than two categories."""

import unicodedata
from collections.abc import Iterable

from gqr.errors import DataError


def plain_spelling(value: object) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(value)).casefold().split()).rstrip(".")


def lookalike_error(name: str, first: object, second: object, further_remedy: str = "") -> DataError:
    return DataError(
        f"{name} has the look-alike values {first!r} and {second!r}. If they are one, give them one spelling, as "
        f".str.strip().str.lower() does{further_remedy}. If they are two, rename one, or number the values."
    )


def refuse_near_misses(values: Iterable[str], wanted: Iterable[str]) -> None:
    """A comparison must not pass over a value that is a `wanted` one but for its spelling."""
    exact = set(wanted)
    by_plain = {plain_spelling(text): text for text in sorted(exact)}
    for value in values:
        if value not in exact and (like := by_plain.get(plain_spelling(value))) is not None:
            raise lookalike_error("A comparison in the formula", like, value, ", or list both after %in%")
