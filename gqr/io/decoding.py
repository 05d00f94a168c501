"""Turn bytes into text, in the encoding that was given or the one that they show."""

import codecs
import io
import re
from collections.abc import Generator, Iterator
from typing import IO

import numpy as np

from gqr.errors import FileError, GqrWarning, spelt, warn
from gqr.io.archives import DataFile

# Large enough that numpy's cost per call does not count, and small beside any computer's memory.
BLOCK_CHARACTERS = 1 << 20

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Western European words have an accent here and there. Four in a row are another alphabet.
_OTHER_ALPHABET = re.compile(r"[À-ÿ]{4}")


def utf8_blocks(file: DataFile, encoding: str | None) -> Generator[bytes, None, None]:
    """A text file in UTF-8, in blocks of whole lines that each end in a line feed."""
    encoding = encoding or _wide_encoding(file.first_bytes())
    try:
        with file.open() as stream:
            for block in _decoded(stream, encoding) if encoding else _guessed(stream, file.title):
                if b"\0" in block:
                    raise FileError(
                        f"{file.title} is not text, or is damaged. If it is text, give its {spelt('encoding')}."
                    )
                block = block.removeprefix(codecs.BOM_UTF8)
                if not block.endswith(b"\n"):
                    block = block.removesuffix(b"\x1a") + b"\n"  # DOS ends a file with Ctrl-Z.
                yield block
    except UnicodeError:
        tried = encoding or "UTF-8 or Windows-1252"
        raise FileError(f"{file.title} is not text in {tried}. Give the right {spelt('encoding')}.") from None


def _decoded(stream: IO[bytes], encoding: str) -> Iterator[bytes]:
    with io.TextIOWrapper(stream, encoding) as reader:
        while text := reader.read(BLOCK_CHARACTERS) + reader.readline():
            yield text.encode()


def _guessed(stream: IO[bytes], title: str) -> Iterator[bytes]:
    """In either encoding a line ends as in ASCII, so most blocks need not be decoded at all."""
    guess = _Utf8OrWindows(title)
    for block in _whole_lines(stream):
        yield guess.to_utf8(_with_line_feeds(block))


def _whole_lines(stream: IO[bytes]) -> Iterator[bytes]:
    unfinished: list[bytes] = []
    while chunk := stream.read(BLOCK_CHARACTERS):
        # A carriage return at the very end may have its line feed in the next chunk.
        end = 1 + max(chunk.rfind(b"\n"), chunk.rfind(b"\r", 0, -1))
        if end:
            yield b"".join([*unfinished, memoryview(chunk)[:end]])
            unfinished = []
        unfinished.append(chunk[end:])
    if last_line := b"".join(unfinished):
        yield last_line


def _with_line_feeds(block: bytes) -> bytes:
    """For Windows's line ends and the old Mac's. Python removes one byte much faster than it replaces two."""
    if b"\r" not in block:
        return block
    text = np.frombuffer(block, np.uint8)
    has_lone_return = block.endswith(b"\r") or ((text[:-1] == ord("\r")) & (text[1:] != ord("\n"))).any()
    return block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if has_lone_return else block.replace(b"\r", b"")


def warn_if_garbled(file: DataFile, encoding: str | None, lines: list[str]) -> None:
    """Numbers are the same in any encoding, so a doubtful guess is no reason to refuse the file."""
    if encoding or _wide_encoding(file.first_bytes()):
        return
    garbled = _OTHER_ALPHABET.search("".join(lines))
    if garbled:
        warn(
            GqrWarning(
                f"{file.title} has text that reads as {garbled[0]!r}. If that is garbled, give its {spelt('encoding')}."
            )
        )


def decode_text(raw: bytes, encoding: str | None, title: str) -> str:
    """One name, label or value from a format that does not say, or does not keep to, its encoding."""
    # Latin-1 takes the five bytes that Windows-1252 leaves undefined.
    for candidate in [encoding] if encoding else ["utf-8", "cp1252", "latin-1"]:
        try:
            return raw.decode(candidate)
        except UnicodeError:
            continue
    raise FileError(f"{title} has the text {raw[:40]!r}, which is not {encoding}. Give the right {spelt('encoding')}.")


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, by a byte-order mark or by the zero in every other byte."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return name
    even_zeros = start[0::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) > 0.3 * len(start) and min(even_zeros, odd_zeros) < 0.05 * len(start):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


class _Utf8OrWindows:
    """Lets the first block that is not ASCII settle the encoding, so that the file is read only once."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.is_utf8: bool | None = None

    def to_utf8(self, raw: bytes) -> bytes:
        if raw.isascii():
            return raw
        valid = raw.decode("utf-8", "ignore")
        invalid_bytes = len(raw) - len(valid.encode())
        if self.is_utf8 is None:
            # A pair of Windows-1252 letters can be valid UTF-8 by chance, but most cannot.
            multibyte_characters = len(valid) - len(valid.encode("ascii", "ignore"))
            self.is_utf8 = multibyte_characters > invalid_bytes
        if not self.is_utf8:
            return raw.decode("cp1252").encode()
        if invalid_bytes:
            raise FileError(
                f"{self.title} mixes UTF-8 with another encoding. Save it in one, or give {spelt('encoding')}."
            )
        return raw
