"""One table from a zip or gzip file, as statistical offices publish them."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

from hbvjax.common.errors import InputError, listing
from hbvjax.files.text import read_bytes

from .limits import MAX_MEGABYTES

_ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b"
_OF_A_WORKBOOK = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}
# Text files count only where there is nothing better, since most are notes.
_TABLES = ({".csv", ".tsv", ".xlsx", ".xls", ".ods"}, {".txt", ".dat", ".tab", ""})


def _unpacked(stream: IO[bytes] | gzip.GzipFile) -> bytes:
    """Read a stream up to the limit, whatever size its archive claims."""
    with stream:
        raw = stream.read(MAX_MEGABYTES * 10**6 + 1)
    if len(raw) > MAX_MEGABYTES * 10**6:
        raise InputError(
            f"It unpacks to over the limit of {MAX_MEGABYTES} MB. Keep only the part that you need."
        )
    return raw


def _member(names: list[str], sheet: str | None) -> tuple[str, str | None]:
    """Choose the file to read. Returns the `sheet` too, unless it named that file."""
    paths = {name: PurePosixPath(name) for name in names if not name.endswith("/")}
    paths = {name: path for name, path in paths.items() if not path.name.startswith(".")}
    named = [name for name, path in paths.items() if sheet in (name, path.name, path.stem)]
    if len(named) == 1:
        return named[0], None
    kinds = ([n for n, path in paths.items() if path.suffix.lower() in kind] for kind in _TABLES)
    tables = next(filter(None, kinds), [])
    if not tables:
        raise InputError(f"The archive holds no table, only: {listing(paths) or 'nothing'}.")
    if len(tables) > 1:
        raise InputError(f"Choose a file in the archive with --sheet: {listing(tables, 30)}.")
    return tables[0], sheet


def read_table_bytes(path: Path, sheet: str | None) -> tuple[bytes, str | None]:
    """Read a table's file, unpacked if need be, and return it with the sheet still to choose."""
    raw = read_bytes(path, MAX_MEGABYTES)
    try:
        if raw.startswith(_GZIP):
            return _unpacked(gzip.GzipFile(fileobj=io.BytesIO(raw))), sheet
        is_zip = path.suffix.lower() == ".zip" or zipfile.is_zipfile(io.BytesIO(raw))
        if not (raw.startswith(_ZIP) and is_zip):
            return raw, sheet
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if _OF_A_WORKBOOK.intersection(archive.namelist()):
                return raw, sheet
            name, sheet = _member(archive.namelist(), sheet)
            return _unpacked(archive.open(name)), sheet
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"The archive cannot be unpacked ({error}). Download it again, or unzip it yourself."
        ) from None
