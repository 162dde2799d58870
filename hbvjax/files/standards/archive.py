"""A COMBINE archive (.omex): a zip file whose manifest says which of its files is the model."""

import contextlib
import io
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.files.text import read_bytes

from .libraries import PETAB_SUFFIXES, SBML_SUFFIXES

_MAX_MEGABYTES = 200
_MOST_FILES = 10_000
_TABLES = (".tsv", ".txt", ".csv")


def _contents(archive: zipfile.ZipFile) -> list[tuple[str, str, bool]]:
    """List the manifest's files: each one's name, its format, and whether it is the master."""
    raw = archive.read("manifest.xml") if "manifest.xml" in archive.namelist() else b"<none/>"
    if b"<!DOCTYPE" in raw.replace(b"\0", b""):
        raise InputError("Its manifest has a DOCTYPE, whose entities are never expanded.")
    entries = (one.attrib for one in ElementTree.fromstring(raw).iterfind(".//{*}content"))
    return [
        (
            one.get("location", "").removeprefix("./").lstrip("/"),
            one.get("format", "").lower(),
            one.get("master") in ("true", "1"),
        )
        for one in entries
    ]


def _model_name(archive: zipfile.ZipFile) -> str:
    """Choose the PEtab problem, or else the SBML model. Among several, the master."""
    names, contents = archive.namelist(), _contents(archive)
    masters = {name for name, _, is_master in contents if is_master}
    problems = [
        name
        for name in names
        if name.lower().endswith(PETAB_SUFFIXES) and b"format_version" in archive.read(name)
    ]
    models = [name for name, kind, _ in contents if "sbml" in kind and name in names] or [
        name
        for name in names
        if name.lower().endswith(SBML_SUFFIXES) and b"<sbml" in archive.read(name)[:10_000]
    ]
    found = [name for name in problems + models if name in masters] or problems or models
    if not found:
        raise InputError(f"It holds no SBML model or PEtab problem, only: {listing(names)}.")
    if len(found) > 1:
        raise InputError(f"It holds several models: {listing(found)}. Unzip it, and name one.")
    return found[0]


def _unpack(raw: bytes, folder: Path) -> tuple[Path, list[Notice]]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        items = archive.infolist()
        if sum(one.file_size for one in items) > _MAX_MEGABYTES * 10**6 or len(items) > _MOST_FILES:
            raise InputError(
                f"It unpacks to over {_MAX_MEGABYTES} MB or {_MOST_FILES:,} files. Unzip the model."
            )
        chosen, names = _model_name(archive), archive.namelist()
        # `extract` keeps every file inside the folder, whatever its name says.
        for name in names:
            if name.lower().endswith((*SBML_SUFFIXES, *PETAB_SUFFIXES, *_TABLES)):
                archive.extract(name, folder)
        plans = [name for name, kind, _ in _contents(archive) if "sed-ml" in kind]
        text = f"Only {chosen} is read. The times and changes in {listing(plans)} are not used."
        notes = [Notice(Code.NOT_CONVERTED, text)] if plans else []
        return Path(archive.extract(chosen, folder)), notes


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[tuple[Path, list[Notice]]]:
    """Yield the path of the archive's model or problem, in a folder that lasts for the body."""
    raw = read_bytes(path, _MAX_MEGABYTES)
    with tempfile.TemporaryDirectory(prefix="hbvjax-") as folder:
        try:
            found = _unpack(raw, Path(folder))
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise InputError(f"This is not a readable COMBINE archive: {error}.") from None
        except ElementTree.ParseError as error:
            raise InputError(f"Its manifest is not valid XML: {error}.") from None
        try:
            yield found
        except InputError as error:
            raise type(error)(str(error).replace(folder, str(path))) from None
