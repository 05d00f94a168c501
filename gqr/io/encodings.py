"""Bytes into text. Unicode and Windows-1252 are read, and text that looks like another encoding is refused."""

import codecs
import re
from collections.abc import Collection

from gqr.errors import FileError, spelt
from gqr.io.data_file import DataFile, temporary_copy

_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# A table has too few words to tell these from each other, so they only serve to rule out Windows-1252.
_OTHERS = ("cp1250", "cp1251", "cp1254", "mac-roman", "gb18030")
# They do so if chardet's confidence in it is below this share of the best.
_LEAST_CONFIDENCE_SHARE = 0.5
# Nor do they by a word whose accents all stand where Western languages put them, as in Bodø, Forlì or GENÈVE.
_WESTERN_WORD = re.compile(
    r"(?i)(?!.*[^a-z]{4})(?:[a-záàâäåæçéêëíîóòôöúûüß]|ã(?![^oes])|õe|ñ(?=[aeiouáéíóú])|(?<!í)è(?![aeiouáíjk])"
    r"|[ìù]$|(?<=[aeou])[ïÿ]|ø(?![ií])|œ[iu]|(?<=^[dl])’)+"
)
_WIDE_SAMPLE_BYTES = 1 << 12  # Its zeros show UTF-16 at once.
# An accented letter, a sign such as £, or a dash or curly quote. In Windows-1252 they would read as Ã©, Â£ and â€“.
_UTF8_SIGN = re.compile(rb"\xc3[\x80-\xbf]|\xc2[\xa0-\xbf]|\xe2\x80[\x80-\xbf]")
_LETTERS_ONLY = bytes(byte if byte > 127 or chr(byte).isalpha() else ord(" ") for byte in range(256))


def as_utf8(file: DataFile, encoding: str | None) -> DataFile:
    """A text file itself if it is in UTF-8, and otherwise a copy that is."""
    import pyarrow

    has_zeros = file.mapped().find(b"\0") >= 0
    if encoding is None and has_zeros:
        encoding = _detect(next(file.blocks())[:_WIDE_SAMPLE_BYTES], file.title)
    elif encoding is None:
        words: set[bytes] = set()
        for block in file.blocks():
            words |= (found := _accented_words(block))
            if any(map(_UTF8_SIGN.search, found)):  # Any other text after that will fail to decode.
                break
        encoding = _encoding_of_words(words, file.title)
    encoding = codecs.lookup(encoding).name
    if has_zeros and not encoding.startswith(("utf-16", "utf-32")):
        raise FileError(
            f"{file.title} is not text, or is damaged. If it is compressed, end its name in .gz, .zip or the like. "
            f"If it is text, give its {spelt('encoding')}."
        )
    if encoding in ("ascii", "utf-8", "utf-8-sig"):
        return file
    with pyarrow.OSFile(str(file.path)) as stream:
        return temporary_copy(pyarrow.transcoding_input_stream(stream, encoding, "utf-8"), file.title, file.name)


def _accented_words(text: bytes) -> set[bytes]:
    """They alone tell encodings apart. Numbers, and a name that fills a thousand rows, would drown them."""
    words = () if text.isascii() else set(text.translate(_LETTERS_ONLY).split())
    return {word for word in words if not word.isascii()}


def _encoding_of_words(words: Collection[bytes], title: str) -> str:
    # Without a space after it, the last letter of Bogotá would look like the start of one in UTF-8.
    return _detect(b" ".join([*sorted(words), b""]), title)


def _detect(text: bytes, title: str) -> str:
    import chardet

    guesses = chardet.detect_all(
        text, ignore_threshold=True, max_bytes=max(1, len(text)), include_encodings=(*_UNICODE, "cp1252", *_OTHERS)
    )
    confidences = {codecs.lookup(guess["encoding"] or "utf-8").name: guess["confidence"] for guess in guesses}
    best = next(iter(confidences))
    if best in _UNICODE:
        return best
    if _UTF8_SIGN.search(text):  # One name would become two groups.
        raise wrong_encoding(title, "UTF-8")
    if confidences.get("cp1252", 0) < _LEAST_CONFIDENCE_SHARE * confidences[best]:
        for word in text.split():  # A sign or two, such as £ or m³, are no evidence.
            western = word.decode("cp1252", "replace")
            if len(word) > 2 and western != word.decode(best, "replace") and not _WESTERN_WORD.fullmatch(western):
                raise FileError(
                    f"{title} has text that reads as {western!r}. Give its {spelt('encoding')}, such as cp1250 for "
                    "Central Europe, cp1251 for Cyrillic or mac-roman. "
                    f"If that text is right, give {spelt('encoding', 'cp1252')}."
                )
    return "cp1252"


def decode_all(texts: Collection[bytes], encoding: str | None, title: str) -> dict[bytes, str]:
    """Names, labels or values from a format that does not say, or does not keep to, its encoding."""
    decoded = {text: text.decode() for text in texts if text.isascii()}
    for is_new in (True, False):  # A file that was merged from old and new ones has text of both kinds.
        batch = [text for text in texts if text not in decoded and bool(_UTF8_SIGN.search(text)) == is_new]
        if batch:
            chosen = encoding or _encoding_of_words(_accented_words(b" ".join(batch)), title)
            try:
                decoded |= {text: text.decode(chosen) for text in batch}
            except UnicodeError:
                raise wrong_encoding(title, chosen) from None
    return decoded


def wrong_encoding(title: str, encoding: str) -> FileError:
    return FileError(f"{title} is not text in {encoding}, or mixes encodings. Give the right {spelt('encoding')}.")
