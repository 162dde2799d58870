"""Reading a file's bytes and decoding them: the one place that does."""

import codecs
import contextlib
from collections.abc import Iterator
from pathlib import Path

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class UnreadableFile(InputError):
    """An error in reading a file, whose message already names the file."""


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name before any error that does not have it yet."""
    try:
        yield
    except UnreadableFile:
        raise
    except InputError as error:
        raise type(error)(f"{path}: {error}") from None


def read_bytes(path: Path, megabytes: int) -> bytes:
    try:
        if not path.is_file():
            raise UnreadableFile(f"{path}: {'this is not a' if path.exists() else 'no such'} file.")
        if path.stat().st_size > megabytes * 10**6:
            raise UnreadableFile(f"{path}: the file is larger than the limit of {megabytes} MB.")
        return path.read_bytes()
    except OSError as error:
        raise UnreadableFile(f"{path}: {error.strerror}.") from None


def _marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:400]
    if head.count(0) > len(head) / 4:  # UTF-16 without its mark
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def decode(raw: bytes, encoding: str | None = None) -> tuple[str, list[Notice]]:
    """Return the text with Unix line ends, and a note if its encoding had to be assumed."""
    notes = []
    stated = encoding or _marked(raw)
    if not stated and raw.startswith(b'\xff"'):  # what some downloads leave of a byte-order mark
        raw = raw[1:]
    try:
        text = raw.decode(stated or "utf-8")
    except LookupError:
        raise InputError(f"Unknown encoding '{encoding}'. Try utf-8, cp1252 or cp1251.") from None
    except UnicodeError:
        if stated:
            raise InputError(f"The file is not valid {stated}. Name its encoding.") from None
        text = raw.decode("utf-8", errors="replace")
        damaged = text.count("\ufffd")
        if len(text) - len(text.encode("ascii", "ignore")) > 3 * damaged:
            notes.append(f"{damaged} bytes of the file are not valid UTF-8, and were replaced.")
        else:
            text = raw.decode("cp1252", errors="replace")
            notes.append("The file is not UTF-8, and was read as Windows-1252.")
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("This is not a text file. Save it as CSV, xlsx or TOML text.")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text, [Notice(Code.ENCODING_ASSUMED, note) for note in notes]
