"""Bytes into text. Unicode and Windows-1252 are read, and text that looks like another encoding is refused."""

import codecs
import re
from collections.abc import Collection

from gqr.errors import FileError, spelt

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# A table has too few words to tell these from each other, so they only serve to rule out Windows-1252.
_OTHERS = ("cp1250", "cp1254", "mac-roman")
# The lead in chardet's confidence that does so. With less, a lone España could be Espańa.
_CLEAR_LEAD = 0.02
# As M‡laga, GenŽve and Ìîñêâà have: a sign among letters, a stray capital, or the run that another alphabet gives.
_GARBLED = re.compile(r"[^\W\d][‚„†‡ˆ‰‹›˜™ƒ¿¡¹³¾¯¸ºŽ][a-zà-ÿ]|[a-z][ŽŸŒÀ-ÖØ-Þ]|Ÿ[a-z]|(?!(.)\1)[^\x00-\x7f\xa0]{4}")
_HAS_LETTERS = re.compile(rb"[A-Za-z].*[A-Za-z]")  # A lone dash or à is no evidence.
# An accented letter, a sign such as £, or a dash or curly quote. In Windows-1252 they would read as Ã©, Â£ and â€“.
UTF8_SIGN = re.compile(rb"\xc3[\x80-\xbf]|\xc2[\xa0-\xbf]|\xe2\x80[\x80-\xbf]")
_LETTERS_ONLY = bytes(byte if byte > 127 or chr(byte).isalpha() else ord(" ") for byte in range(256))


def accented_words(text: bytes) -> set[bytes]:
    """They alone tell encodings apart. Numbers, and a name that fills a thousand rows, would drown them."""
    return {word for word in set(text.translate(_LETTERS_ONLY).split()) if not word.isascii()}


def encoding_of(text: bytes, title: str) -> str:
    import chardet

    guesses = chardet.detect_all(
        text, ignore_threshold=True, max_bytes=max(1, len(text)), include_encodings=(*_UNICODE, "cp1252", *_OTHERS)
    )
    confidences = {codecs.lookup(guess["encoding"] or "utf-8").name: guess["confidence"] for guess in guesses}
    best = next(iter(confidences))
    if best in _UNICODE:
        return best
    if UTF8_SIGN.search(text):  # One name would become two groups.
        raise wrong_encoding(title, "UTF-8")
    has_lost = confidences[best] > confidences.get("cp1252", 0) + _CLEAR_LEAD
    for word in text.split():
        western = word.decode("cp1252", "replace")
        if _GARBLED.search(western) or (
            has_lost and _HAS_LETTERS.search(word) and word.decode(best, "replace") != western
        ):
            raise FileError(
                f"{title} has text that reads as {western!r}. Give its {spelt('encoding')}, such as cp1250 for Central "
                f"Europe, cp1251 for Cyrillic or mac-roman. If that text is right, give {spelt('encoding', 'cp1252')}."
            )
    return "cp1252"


def encoding_of_words(words: Collection[bytes], title: str) -> str:
    # Without a space after it, the last letter of Bogotá would look like the start of one in UTF-8.
    return encoding_of(b" ".join([*sorted(words), b""]), title)


def decode_all(texts: Collection[bytes], encoding: str | None, title: str) -> dict[bytes, str]:
    """Names, labels or values from a format that does not say, or does not keep to, its encoding."""
    decoded = {text: text.decode() for text in texts if text.isascii()}
    for is_new in (True, False):  # A file that was merged from old and new ones has text of both kinds.
        batch = [text for text in texts if text not in decoded and bool(UTF8_SIGN.search(text)) == is_new]
        if batch:
            chosen = encoding or encoding_of_words(accented_words(b" ".join(batch)), title)
            try:
                decoded |= {text: text.decode(chosen) for text in batch}
            except UnicodeError:
                raise wrong_encoding(title, chosen) from None
    return decoded


def wrong_encoding(title: str, encoding: str) -> FileError:
    return FileError(f"{title} is not text in {encoding}, or mixes encodings. Give the right {spelt('encoding')}.")
