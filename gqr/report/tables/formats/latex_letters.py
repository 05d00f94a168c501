"""Letters and signs beyond ASCII, for pdfLaTeX with the T1 encoding."""

import re
import unicodedata

# What LaTeX reads from UTF-8 by itself: Latin-1, most of Latin Extended-A, and common punctuation and signs.
_BUILT_IN = re.compile(r"(?![ĦħĸĿŀŉŦŧſ])[\x00-\u017fȘșȚț–—‘’‚“”„†‡•…‰‹›€₩₦₫₱℃№™←↑↓]")
_ACCENTS = {
    "\u0300": r"\`{%s}",
    "\u0301": r"\'{%s}",
    "\u0302": r"\^{%s}",
    "\u0303": r"\~{%s}",
    "\u0304": r"\={%s}",
    "\u0306": r"\u{%s}",
    "\u0307": r"\.{%s}",
    "\u0308": r"\"{%s}",
    "\u0309": r"{\accent39 %s}",  # T1 has no hook, and an apostrophe above the letter looks like one.
    "\u030a": r"\r{%s}",
    "\u030b": r"\H{%s}",
    "\u030c": r"\v{%s}",
    "\u0323": r"\d{%s}",
    "\u0327": r"\c{%s}",
    "\u0328": r"\k{%s}",
    "\u0331": r"\b{%s}",
}
_HORN = "\u031b"
_ABOVE = 230  # Unicode's combining class
_LOOK_ALIKES = {
    "ħ": r"$\hbar$",
    "Ħ": r"\mbox{\rlap{\rule[1.15ex]{.75em}{.04em}}H}",
    "ŧ": r"\mbox{\rlap{\rule[.55ex]{.35em}{.04em}}t}",
    "Ŧ": r"\mbox{\rlap{\hspace{.2em}\rule[.75ex]{.32em}{.04em}}T}",
    "ŀ": "l·",
    "Ŀ": "L·",
    "ŉ": "’n",
    "ə": r"\raisebox{1ex}{\rotatebox{180}{e}}",
    "ɔ": r"\raisebox{1ex}{\rotatebox{180}{c}}",
    "ɛ": r"$\varepsilon$",
    "ʻ": "‘",
    "ʼ": "’",
    "′": "$'$",
    **dict.fromkeys("\u2010\u2011", "-"),
    **dict.fromkeys("\u2002\u2003\u2009\u202f", r"\,"),
}
# From here on, Unicode holds East Asian scripts and their punctuation.
_EAST_ASIAN = "\u2e80"
# Only XeTeX and LuaTeX, which set any character, have this command.
UNICODE_ENGINE = r"\ifdefined\Umathchar"


def is_built_in(character: str) -> bool:
    return bool(_BUILT_IN.match(character))


def is_other_script(character: str) -> bool:
    """The user's preamble may provide for it, so it is left as it is."""
    name = unicodedata.name(character, "")
    if is_built_in(character) or "LATIN" in name or name.startswith(("MODIFIER", "COMBINING", "CARON")):
        return False
    return character.isalpha() or character >= _EAST_ASIAN


def respell_foreign(letter: str) -> str:
    """Source that compiles, for one character with any accents after it."""
    if all(map(is_built_in, letter)) or is_other_script(letter[0]):
        return letter
    if letter in _LOOK_ALIKES:
        return _LOOK_ALIKES[letter]
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isalpha() and is_built_in(base) and all(mark in _ACCENTS or mark == _HORN for mark in marks):
        return _accented(base, marks)
    codes = "".join(f"[U+{ord(character):04X}]" for character in letter)
    return rf"{UNICODE_ENGINE} {letter}\else{{{codes}}}\fi{{}}"


def letters_shown_as_codes(source: str) -> list[str]:
    """Those for which `respell_foreign` found no spelling."""
    return re.findall(re.escape(UNICODE_ENGINE) + r" (.+?)\\else\{\[U\+", source)


def _accented(base: str, marks: list[str]) -> str:
    source = base
    # An accent above needs a single glyph under it, so those go on first.
    for mark in sorted(marks, key=lambda mark: unicodedata.combining(mark) != _ABOVE):
        if mark == _HORN:
            source += r"\kern-.12em{'}"
            continue
        composed = unicodedata.normalize("NFC", source + mark)
        if len(composed) == 1 and is_built_in(composed):
            source = composed
        else:
            is_dotted = source == "i" and unicodedata.combining(mark) == _ABOVE
            source = _ACCENTS[mark] % (r"\i" if is_dotted else source)
    return source
