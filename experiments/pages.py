"""Writing measured results into the manual, between a pair of markers."""

import importlib.metadata
import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text() if info.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    processor = (name[1] if name else platform.processor()) + " with AVX-512" * ("avx512f" in text)
    software = f"Python {platform.python_version()}, JAX {importlib.metadata.version('jax')}"
    return f"{processor}, {os.cpu_count()} cores, {software}"


def publish(page: str, block: str, text: str, write: bool) -> None:
    """Print the text and, if asked, put it in place of the page's block of that name."""
    print(text, end="\n\n", flush=True)
    if write:
        path, opening = DOCS / page, f"<!-- {block} -->"
        before, rest = path.read_text("utf-8").split(opening)
        after = rest.split("<!-- end -->", 1)[1]
        path.write_text(f"{before}{opening}\n{text}\n<!-- end -->{after}", "utf-8")
