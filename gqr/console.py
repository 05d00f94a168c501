"""Text that standard output can take. A pipe on Windows has the code page 1252, which lacks Greek and most signs."""

import sys
import unicodedata

_LOOKALIKES = {"−": "-", "′": "'", "≤": "<=", "≥": ">=", "≠": "!=", "∞": "inf", "×": "x", "∆": "Delta", "\xa0": " "}


def for_console(text: str) -> str:
    """With each character that cannot be printed spelt out: τ as tau, and one with no such name by its code."""
    if text.isascii():
        return text
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return "".join(sign if sign.encode(encoding, "ignore") else _spelt_out(sign) for sign in text)


def _spelt_out(sign: str) -> str:
    if sign in _LOOKALIKES:
        return _LOOKALIKES[sign]
    match unicodedata.name(sign, "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", case, "LETTER", name]:
            return name.lower() if case == "SMALL" else name.title()
    return sign.encode("ascii", "backslashreplace").decode()
