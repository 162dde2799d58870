"""The sheets of an xlsx, xls or ods workbook, as rows of cells.

calamine reads a sheet whole, into a full rectangle. So sizes are first taken from the XML.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from xml.etree import ElementTree

from hbvjax.common.errors import InputError, suggestion
from hbvjax.files.data.cells import NO_SAVED_VALUE, RAISED_DIGITS, matching_key

from .formulae import Place, calculate, column_number, uncalculated
from .limits import MAX_MEGABYTES, MAX_ROWS, require_size

_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_BLOCK = 2**22
_FILLED_CELL = re.compile(rb' r="([A-Z]+)(\d+)"[^>/]*>')
_RAISED_RUN = re.compile(rb'(val="superscript".{0,400}?<(?:\w+:)?t\b[^>]*>)([^<]*)', re.DOTALL)
_TO_RAISED = str.maketrans("0123456789-", RAISED_DIGITS + "\u207b")
_ODS_TAG = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)(\s[^>]*|/)?>")
_ODS_REPEATS = re.compile(rb'-repeated="(\d+)"')


def is_workbook(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _XLS))


def _blocks(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """Read a part of the archive in blocks, each of which ends with a whole tag."""
    with archive.open(part) as stream:
        rest = b""
        while block := stream.read(_BLOCK):
            whole, end, rest = (rest + block).rpartition(b">")
            yield whole + end


def _require_xlsx_size(archive: zipfile.ZipFile, part: str) -> None:
    rows = cells = 0
    for block in _blocks(archive, part):  # counting is ten times as quick as matching
        rows, cells = rows + block.count(b"row>"), cells + block.count(b"c>")
        require_size(rows if cells > MAX_ROWS else 0, 1, cells)
    height = width = 0
    for block in _blocks(archive, part):
        places = _FILLED_CELL.findall(block)
        for letters in {letters for letters, _ in places}:
            width = max(width, column_number(letters.decode()))
        height = max(height, int(places[-1][1])) if places else height
        require_size(height, width)


def _require_ods_size(archive: zipfile.ZipFile) -> None:
    tags = 0
    for block in _blocks(archive, "content.xml"):
        tags += block.count(b"<table:table-row")
        require_size(tags, 1)
    row = column = height = width = 0
    for block in _blocks(archive, "content.xml"):
        for tag, attributes in _ODS_TAG.findall(block):
            repeats = _ODS_REPEATS.search(attributes) if b"repeated" in attributes else None
            count = int(repeats[1]) if repeats else 1
            if tag == b"table-row":
                row, column = row + count, 0
            elif tag == b"table":
                row = 0
            else:
                column += count
                if b"value-type" in attributes:
                    height, width = max(height, row), max(width, column)
                elif b"table:formula" in attributes and b"of:=IF" not in attributes:
                    raise InputError(f"Row {row}, column {column} {NO_SAVED_VALUE}")
        require_size(height, width)


def _xlsx_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """Return the file in the archive that holds each sheet."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    return {
        sheet.get("name", ""): str(PurePosixPath("xl", targets[link])).lstrip("/")
        for sheet in sheets
        for key, link in sheet.items()
        if key.endswith("}id")
    }


def _raised(run: re.Match[bytes]) -> bytes:
    text = run[2].decode().strip()
    mark = text.translate(_TO_RAISED) if text.lstrip("-").isdigit() else f" [{text}]"
    return run[1] + (mark.encode() if text else b"")


def _with_nothing_hidden(archive: zipfile.ZipFile, parts: list[str]) -> bytes | None:
    """Turn errors and raised digits into text. calamine reads 435 and a raised 1 as 4351."""
    texts = [*parts, *(name for name in archive.namelist() if name.endswith("sharedStrings.xml"))]
    blocks = (block for part in texts for block in _blocks(archive, part))
    if not any(b' t="e"' in block or b'"superscript"' in block for block in blocks):
        return None
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as changed:
        for name in archive.namelist():
            content = archive.read(name)
            if name in texts:
                content = _RAISED_RUN.sub(_raised, content.replace(b' t="e"', b' t="str"'))
            changed.writestr(name, content)
    return copy.getvalue()


def _is_chosen(name: str, sheet: str | None) -> bool:
    return sheet is None or matching_key(name) == matching_key(sheet)


def _formulae(archive: zipfile.ZipFile, part: str) -> dict[Place, str]:
    if not any(b"f>" in block for block in _blocks(archive, part)):
        return {}
    return uncalculated(
        archive.read(part), b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    )


def _checked_archive(raw: bytes, sheet: str | None) -> tuple[bytes, dict[str, dict[Place, str]]]:
    """Return a workbook that calamine reads rightly, and each sheet's uncalculated formulae."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(item.file_size for item in archive.infolist()) > 3 * MAX_MEGABYTES * 10**6:
            raise InputError(
                f"The workbook is beyond the limits: it unpacks to over {3 * MAX_MEGABYTES} MB. "
                "Keep only the part that you need."
            )
        if "content.xml" in archive.namelist():
            _require_ods_size(archive)
            return raw, {}
        parts = {n: part for n, part in _xlsx_parts(archive).items() if _is_chosen(n, sheet)}
        for part in parts.values():
            _require_xlsx_size(archive, part)
        formulae = {name: _formulae(archive, part) for name, part in parts.items()}
        return _with_nothing_hidden(archive, list(parts.values())) or raw, formulae


def read_workbook(raw: bytes, sheet: str | None) -> dict[str, list[list[object]]]:
    from python_calamine import CalamineWorkbook, PasswordError

    try:
        source, formulae = _checked_archive(raw, sheet) if raw.startswith(_ZIP) else (raw, {})
        book = CalamineWorkbook.from_filelike(io.BytesIO(source))
        chosen = [name for name in book.sheet_names if _is_chosen(name, sheet)]
        if not chosen:
            advice = suggestion(str(sheet), book.sheet_names)
            raise InputError(f"There is no sheet '{sheet}'. {advice}")
        with warnings.catch_warnings():
            # Merged ranges are not used, and calamine before 0.12 has no argument to say so.
            warnings.filterwarnings("ignore", ".*load_merged_cells", DeprecationWarning)
            sheets: dict[str, list[list[object]]] = {
                name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)  # type: ignore[misc]
                for name in chosen
            }
        for name in sheets.keys() & formulae.keys():
            calculate(sheets[name], formulae[name])
        return sheets
    except (InputError, KeyboardInterrupt):
        raise
    except PasswordError:
        raise InputError("The workbook has a password. Save a copy without one.") from None
    except BaseException as error:  # damage shows in a dozen ways, of which a panic is no Exception
        raise InputError(
            f"This is not a readable xlsx, xls or ods workbook ({error}). Save it again as .xlsx, "
            "with no password."
        ) from None
