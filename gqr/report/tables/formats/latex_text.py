"""Text as LaTeX source, and about how wide it sets."""

import re
import textwrap
import unicodedata
from functools import lru_cache

from gqr.report.names import Joined, Latex
from gqr.report.tables.formats.latex_letters import is_built_in, respell_foreign
from gqr.report.tables.formats.text import printable

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi"
_GREEK += " pi rho sigma tau upsilon phi chi psi omega"
_MATH = dict(zip("αβγδεζηθικλμνξπρστυφχψω", _GREEK.split(), strict=True))
_MATH |= {letter.upper(): _MATH[letter].title() for letter in "γδθλξπσυφψω"}
_MATH |= dict(
    zip("×≤≥≠≈∞±→∆", ["times", "leq", "geq", "neq", "approx", "infty", "pm", "rightarrow", "Delta"], strict=True)
)
_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "_%&#${}"},
    **{sign: f"{{{sign}}}" for sign in "[]*'"},  # They mean something after \\, or form ligatures.
    **{sign: f"$\\{name}$" for sign, name in _MATH.items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"{\ttfamily\char34}",
    "−": "$-$",
    "∪": r"$\cup$",
    "ς": r"$\varsigma$",
    "ο": "o",
    "\xa0": "~",
}
# A hyphen before a digit, and not after a word, is a minus sign.
_SPECIAL = re.compile(r"(?P<minus>(?<![\w)\]-])-(?=\d))|-(?=-)|[^\W\d_][\u0300-\u036f]+|.")

# Computer Modern, in ems. Other text fonts are narrower, or within the margin that the budget leaves.
_WIDTHS = {
    **dict.fromkeys("il.,:;![]'|", 0.28),
    **dict.fromkeys("fj -\xa0", 0.33),
    **dict.fromkeys("rstI()", 0.39),
    **dict.fromkeys("cez", 0.44),
    **dict.fromkeys("ago0123456789*/$J{}\\^~", 0.5),
    **dict.fromkeys("bdhknpquvxyS", 0.55),
    **dict.fromkeys("mM%#", 0.87),
    "W": 1.03,
}
# A table is set several times over, to find its spacing, blocks and pages.
_REMEMBERED = 4096
_LONGEST_WORD = 7.5
_OTHER_WIDTH = 0.76
_FOREIGN_WIDTH = 4.2  # of a character that pdfLaTeX shows by its code


def escape(text: str) -> str:
    if isinstance(text, Latex):
        return text.source
    if isinstance(text, Joined):
        return "".join(map(escape, text.pieces))
    return _escape_plain(text)


@lru_cache(maxsize=_REMEMBERED)
def _escape_plain(text: str) -> str:
    def respell(found: re.Match[str]) -> str:
        sign = found.group()
        if found.group("minus"):
            return "$-$"
        is_doubled = found.string.startswith(sign, found.end())
        if sign == "-" and is_doubled:
            return "-{}"
        if sign == "'" and not is_doubled:
            return sign
        return _ESCAPES.get(sign) or respell_foreign(sign)

    return _SPECIAL.sub(respell, unicodedata.normalize("NFC", printable(text)))


def _is_foreign(character: str) -> bool:
    return not is_built_in(character) and character not in _ESCAPES


def measure(text: str) -> float:
    if isinstance(text, Latex):
        text = re.sub(r"\\[a-zA-Z]+", "o", re.sub(r"\\(text|math)\w+|[{}$^_]", "", text.source))
    return _measure_plain(text)


@lru_cache(maxsize=_REMEMBERED)
def _measure_plain(text: str) -> float:
    bare = (c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    return sum(_WIDTHS.get(c, _FOREIGN_WIDTH if _is_foreign(c) else _OTHER_WIDTH) for c in bare)


def break_lines(text: str, width: float) -> list[str]:
    """Lines of at most `width` ems. Raw LaTeX stays whole."""
    if isinstance(text, Latex | Joined) or measure(text) <= width:
        return [text]
    text = printable(text)
    # A word may be a little too long before it is worth breaking.
    width = max(width, min(max(map(measure, text.split()), default=0), _LONGEST_WORD))
    words = _fill(text.split(" "), width)
    if all(measure(line) <= width for line in words):
        return words
    for characters in range(int(width / 0.35), 0, -1):
        lines = textwrap.wrap(text, characters)
        if all(measure(line) <= width for line in lines):
            break
    return lines or [""]


def _fill(words: list[str], width: float) -> list[str]:
    lines = [words[0]]
    for word in words[1:]:
        if measure(f"{lines[-1]} {word}") <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return lines
