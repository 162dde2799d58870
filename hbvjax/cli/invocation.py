"""One run of a command: what it prints and saves, and how it ends."""

import contextlib
import json
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO, TYPE_CHECKING

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice, warning_keys
from hbvjax.common.results import Frame, Tabular
from hbvjax.files.results.writing import require_folder
from hbvjax.runtime.progress import Update, bar

from .screen import print_table

if TYPE_CHECKING:
    from rich.console import Console

    from hbvjax.files.results.records import Record
    from hbvjax.fitting.assessment.result import Fit
    from hbvjax.model.model import Model
    from hbvjax.reporting.export import Bundle

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
_MOST_APART = 3  # warnings that are still short enough to read one by one


def _discard(stream: IO[str]) -> None:
    """Send the rest of a stream nowhere. Its reader has gone, but the work goes on."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _console(*, stderr: bool, width: int | None = None) -> "Console":
    """Make a console that never reads a user's text as markup."""
    from rich.console import Console

    console = Console(stderr=stderr, width=width, markup=False, highlight=False, emoji=False)
    console.on_broken_pipe = lambda: _discard(console.file)  # type: ignore[method-assign]
    return console


class Invocation:
    """The output, warnings and exit status of one run."""

    def __init__(self, as_json: bool):
        self.status = 0
        self.content: Record = {}  # what --json prints
        self.inputs: list[Path] = []  # results must not replace these
        self.model: Model | None = None  # whose symbols the figures use
        self.until_done = contextlib.ExitStack()  # closed once the command has run
        self._as_json = as_json
        self._out: Path | None = None
        self._unprinted: list[Callable[[], None]] = []  # it waits until the results are saved
        self._is_writer = True
        self._notices: list[Notice] = []
        self._overlooked: set[Code] = set()
        self._verdict, self._gathered = "", frozenset[Code]()
        self._screen = _console(stderr=False, width=None if sys.stdout.isatty() else 120)
        self._errors = _console(stderr=True)

    def save_in(self, folder: Path | None) -> None:
        if folder:
            require_folder(folder)
        self._out = folder

    def share_with_other_processes(self, is_writer: bool) -> None:
        """Let only one of several processes print and save."""
        self._is_writer = is_writer
        # The library that connects the processes prints from C++, which would corrupt the JSON.
        sys.stdout.flush()
        sys.stdout = os.fdopen(os.dup(1), "w")
        os.dup2(2, 1)

    def announce(self, text: str, wrap: bool = True) -> None:
        """Print a line at once, unless the output is JSON."""
        if self._is_writer and not self._as_json:
            self._screen.print(text, soft_wrap=not (wrap and self._screen.is_terminal))

    def say(self, text: str, wrap: bool = True) -> None:
        """Print a line of the result, when the command has ended and has saved its files."""
        self._unprinted.append(lambda: self.announce(text, wrap))

    def tabulate(self, table: Frame, most: int = 60) -> None:
        if self._is_writer and not self._as_json:
            self._unprinted.append(lambda: print_table(self._screen, table, most))

    def publish(self, result: object) -> None:
        """Add a result, or the keys of a dictionary, to the JSON."""
        from hbvjax.files.results.records import record

        self.content |= record(result)
        self.caution(getattr(result, "warnings", ()))

    def caution(self, notices: Iterable[Notice]) -> None:
        """Add warnings to those that are printed at the end."""
        self._notices.extend(notices)

    def overlook(self, code: Code) -> None:
        """Drop the warnings of one kind, which do not bear on the command."""
        self._overlooked.add(code)

    def gather(self, codes: Iterable[Code], verdict: str) -> None:
        """Print a verdict in place of the warnings of these kinds, if there are many."""
        self._verdict, self._gathered = verdict, frozenset(codes)

    def keep(self, *results: "Tabular | list[Fit] | Bundle") -> None:
        """Save results, if asked to."""
        if self._out and self._is_writer:
            from hbvjax.plot.labels import symbols
            from hbvjax.reporting.export import Bundle, bundled, write_results

            named = symbols(self.model) if self.model else contextlib.nullcontext()
            with self.working("Saving"), named:
                bundles = [one if isinstance(one, Bundle) else bundled(one) for one in results]
                write_results(bundles, self._out, self.inputs)
            self.say(f"Saved in {self._out}.")

    def working(self, title: str) -> contextlib.AbstractContextManager[Update]:
        """Show a progress bar on standard error, where that is a terminal."""
        return bar(title, self._errors, self._is_writer)

    def fail_if(self, failed: bool) -> None:
        """Set a failing exit status if `failed`, though the result is still shown."""
        if failed:
            self.status = FAILED

    def fail(self, error: BaseException) -> None:
        """Record the error that ended the command."""
        if isinstance(error, KeyboardInterrupt):
            self.status = INTERRUPTED
            self.content["error"] = "Interrupted."
        else:
            self.status = BAD_INPUT if isinstance(error, InputError) else FAILED
            self.content["error"] = str(error)

    def _lines_for(self, notices: list[Notice]) -> list[str]:
        others = [one for one in notices if one.code not in self._gathered]
        if (gathered := len(notices) - len(others)) <= _MOST_APART:
            return [f"Warning: {one}" for one in notices]
        rest = f"That sums up {gathered} warnings, which --all-warnings prints in full."
        return [*(f"Warning: {one}" for one in others), f"Verdict: {self._verdict}", rest]

    def finish(self, raised: list[Notice]) -> None:
        """Print the result as text with its warnings, or as JSON; and any error."""
        for show in self._unprinted:
            show()
        every = dict.fromkeys([*self._notices, *raised])
        notices = [one for one in every if one.code not in self._overlooked]
        if self._is_writer and self._as_json:
            try:
                print(json.dumps(self.content | warning_keys(notices), allow_nan=False), flush=True)
            except BrokenPipeError:
                _discard(sys.stdout)
        elif self._is_writer:
            for line in self._lines_for(notices):
                self._errors.print(line, soft_wrap=not self._errors.is_terminal)
        if "error" in self.content:
            self._errors.print(f"Error: {self.content['error']}", soft_wrap=True)
