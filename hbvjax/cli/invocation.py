"""One run of a command: its model, what it prints and saves, and how it ends."""

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import hbvjax
from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice, warning_keys
from hbvjax.expressions.tokens import canonical
from hbvjax.runtime import cache

from .options import Hardware, ModelChoice, number, pairs

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class Invocation:
    def __init__(self, as_json: bool, out: Path | None):
        from rich.console import Console

        self.as_json, self.out, self.status = as_json, out, 0
        self.content: dict[str, Any] = {}
        self.inputs: list[Path] = []
        self.is_writer = True
        plain: Any = {"markup": False, "highlight": False, "emoji": False}
        self._screen = Console(**plain, width=None if sys.stdout.isatty() else 120)
        self._errors = Console(stderr=True, **plain)

    def start(self, hardware: Hardware) -> None:
        import jax

        from hbvjax.files.results.writing import require_folder
        from hbvjax.runtime.devices import has_started

        if self.out:
            require_folder(self.out)
        if not has_started():
            cache.enable()
            settings = {name: value for name, value in vars(hardware).items() if name != "device"}
            hbvjax.use_devices(hardware.device, **settings)
        self.is_writer = jax.process_index() == 0
        if jax.process_count() > 1:
            _reserve_standard_output()

    def load(self, choice: ModelChoice, at: float | None = None) -> Any:

        self.inputs += [Path(choice.model), Path(choice.model) / "fit.json"]
        settings = pairs(choice.set, "--set")
        values = {canonical(name): number(text, f"--set {name}") for name, text in settings.items()}
        model = hbvjax.load(choice.model).replace(**values)
        return model if at is None else model.at(at)

    def say(self, text: str) -> None:
        if self.is_writer and not self.as_json:
            self._screen.print(text, soft_wrap=not self._screen.is_terminal)

    def tabulate(self, table: Any, most: int = 60) -> None:
        from rich import box
        from rich.table import Table

        from hbvjax.reporting.tables import cells

        if self.as_json or not self.is_writer:
            return
        ends = (
            table if len(table) <= most else table.iloc[[*range(most // 2), *range(-most // 2, 0)]]
        )
        header, rows, numeric = cells(ends)
        if len(table) > most:
            rows.insert(most // 2, ["..."] * len(header))
        # A table too wide for the screen is printed in blocks: a cut number is a wrong number.
        widths = [min(max(map(len, column)), 60) + 3 for column in zip(header, *rows, strict=True)]
        blocks = [[0]]
        for index in range(1, len(header)):
            full = sum(widths[i] for i in blocks[-1]) + widths[index] > self._screen.width + 2
            if full and len(blocks[-1]) > 1 and widths[index] < 40:
                blocks.append([0])
            blocks[-1].append(index)
        for block in blocks:
            shown = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
            for i in block:
                justify: Any = "right" if numeric[i] else "left"
                shown.add_column(
                    header[i], justify=justify, overflow="fold", no_wrap=widths[i] < 32
                )
            for row in rows:
                shown.add_row(*(row[i] for i in block))
            self._screen.print(shown)
            self._screen.print()

    def keep(self, *results: Any) -> None:
        """Save results, if asked to. A tuple is already (kind, record, exhibits)."""
        if self.out and self.is_writer:
            from hbvjax.reporting.export import grouped, write_results

            with self.working("Saving"):
                groups = [one if isinstance(one, tuple) else grouped(one) for one in results]
                write_results(groups, self.out, self.inputs)
            self.say(f"Saved in {self.out}.")

    def publish(self, result: Any, key: str | None = None) -> None:
        from hbvjax.files.results.records import record

        self.content |= {key: record(result)} if key else record(result)

    @contextlib.contextmanager
    def working(self, title: str) -> Iterator[Callable[[str, float], None]]:
        """A progress bar on standard error, where that is a terminal."""
        from rich import progress

        columns = [
            progress.SpinnerColumn(),
            progress.TextColumn("{task.description}", markup=False),
        ]
        columns += [progress.BarColumn(), progress.TimeElapsedColumn()]
        hidden = not (self._errors.is_terminal and self.is_writer)
        options: Any = {"transient": True, "disable": hidden, "redirect_stdout": False}
        with progress.Progress(*columns, console=self._errors, **options) as bar:
            task = bar.add_task(title, total=None)
            yield lambda text, done: bar.update(task, description=text, total=1, completed=done)

    def fail(self, error: BaseException) -> None:
        interrupted = isinstance(error, KeyboardInterrupt)
        self.status = (
            INTERRUPTED if interrupted else BAD_INPUT if isinstance(error, InputError) else FAILED
        )
        self.content["error"] = "Interrupted." if interrupted else str(error)

    def finish(self, notes: list[Notice]) -> None:
        codes = map(Code, self.content.get("warning_codes", ()))
        published = map(Notice, codes, self.content.get("warnings", ()))
        notes = list(dict.fromkeys([*published, *notes]))
        if self.is_writer and self.as_json:
            print(json.dumps(self.content | warning_keys(notes), allow_nan=False))
        elif self.is_writer:
            for note in notes:
                self._errors.print(f"Warning: {note}", soft_wrap=not self._errors.is_terminal)
        if "error" in self.content:
            self._errors.print(f"Error: {self.content['error']}", soft_wrap=True)


def _reserve_standard_output() -> None:
    """The library that connects the processes prints from C++, which would corrupt the JSON."""
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
