"""Reading made-up data files: long ones, wide ones, and ones past the limits."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import hbvjax

ROWS = 100_000


def files(folder: Path) -> Iterator[tuple[str, Path]]:
    days = pd.date_range("1800-01-01", periods=ROWS, unit="s")
    counts, path = np.random.default_rng(0).integers(0, 10**5, ROWS), folder / "data.csv"
    tables = {
        "100,000 rows, ISO dates": {"date": days, "cases": counts},
        "100,000 rows, dd/mm/yyyy": {"date": days.strftime("%d/%m/%Y"), "cases": counts},
        "100,000 rows, months by name": {"date": days.strftime("%d %B %Y"), "cases": counts},
        "100,000 rows, in three columns": {
            "year": days.year,
            "month": days.month,
            "day": days.day,
            "cases": counts,
        },
    }
    for width in (400, 4000):
        tables[f"100 rows, {width:,} columns"] = {"t": range(100)} | {
            f"c{i}": counts[:100] for i in range(width)
        }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(path, index=False)
        yield name, path
    hours = pd.date_range("2000-01-01", periods=ROWS, freq="h")
    pd.DataFrame({"date": hours, "cases": counts}).to_excel(folder / "data.xlsx", index=False)
    yield "100,000 rows, xlsx", folder / "data.xlsx"
    path.write_text(("12," * 24 + "1\n") * 850_000)
    yield "21 million cells", path


def timings() -> Iterator[tuple[str, float, str]]:
    """Each file, the best of three times, and whether it was read or refused."""
    with tempfile.TemporaryDirectory() as folder:
        for name, path in files(Path(folder)):
            seconds, outcome = [], "read"
            for _ in range(3):
                began = time.perf_counter()
                try:
                    hbvjax.read_table(path)
                except hbvjax.InputError:
                    outcome = "refused"
                seconds.append(time.perf_counter() - began)
            yield name, min(seconds), outcome


def ours(_: Any) -> dict[str, Any]:
    return {"timings": list(timings())}
