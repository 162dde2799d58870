"""The report as a Word file whose equations can be edited. Pandoc makes it from the web page."""

import contextlib
import importlib.util
import re
import zipfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from hbvjax.common.notices import Code, Notice
from hbvjax.reporting.section import ReportDocument

from .html import page


def can_write_word() -> bool:
    return importlib.util.find_spec("pypandoc") is not None


def _restyle(path: Path) -> None:
    """Make the type of a Word file smaller, and leave room above the captions of tables."""
    with zipfile.ZipFile(path) as file:
        parts = {name: file.read(name) for name in file.namelist()}
    styles = re.sub(rb'(<w:sz(?:Cs)? w:val=)"24"', rb'\1"20"', parts["word/styles.xml"], count=2)
    caption = rb'(?s)(w:styleId="TableCaption".*?<w:keepNext ?/>)'
    parts["word/styles.xml"] = re.sub(caption, rb'\1<w:spacing w:before="280"/>', styles, count=1)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in parts.items():
            file.writestr(name, content)


@contextlib.contextmanager
def writing_word(document: ReportDocument, folder: Path) -> Iterator[list[Notice]]:
    """Have pandoc, if it is installed, write the Word file while the `with` block runs.

    Its failure must not cost the other formats, so that is only a warning in the list.
    """
    failures: list[Notice] = []
    if not can_write_word():
        yield failures
        return
    import pypandoc

    source, target = page(document, folder, for_word=True), folder / "report.docx"
    with ThreadPoolExecutor(1) as worker:
        converting = worker.submit(
            pypandoc.convert_text, source, "docx", "html", outputfile=target, sandbox=True
        )
        yield failures
    try:
        converting.result()
    except (OSError, RuntimeError) as error:
        target.unlink(missing_ok=True)
        text = f"No Word file was written, as pandoc failed: {error}"
        failures.append(Notice(Code.METHOD_FAILED, text))
    else:
        _restyle(target)
