"""Progress bars. A command always shows them on a terminal, and Python does once asked to."""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, ParamSpec, TypeAlias, TypeVar

if TYPE_CHECKING:
    from rich.console import Console

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
# Takes what is being done, or None for the same as before, and the share that is done.
Update: TypeAlias = Callable[[str | None, float], None]

_current = contextvars.ContextVar[Callable[[float], None] | None]("bar", default=None)
_is_wanted = False


def want_bars(is_wanted: bool) -> None:
    global _is_wanted
    _is_wanted = is_wanted


@contextlib.contextmanager
def bar(title: str, console: "Console", is_shown: bool = True) -> Iterator[Update]:
    """Show a progress bar. It pulses until it is given a fraction, and then shows the time left."""
    if not (is_shown and (console.is_terminal or console.is_jupyter)):
        yield lambda text, done: None
        return
    from rich import progress

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console,
        speed_estimate_period=3600,  # our steps can be minutes apart
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    ) as display:
        task = display.add_task(title, total=None)

        def update(text: str | None, done: float) -> None:
            _current.set(lambda done: None)
            display.update(task, description=text, total=1, completed=done, refresh=True)

        token = _current.set(lambda done: display.update(task, total=1, completed=done))
        try:
            yield update
        finally:
            _current.reset(token)


def advance(done: float) -> None:
    """Report an optimiser's progress, unless the bar follows something larger, such as a report."""
    if move := _current.get():
        move(done)


@contextlib.contextmanager
def unreported() -> Iterator[None]:
    """Keep the body's progress off the bar, since it is only a small part of the work."""
    token = _current.set(lambda done: None)
    try:
        yield
    finally:
        _current.reset(token)


def with_bar(title: str) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """Decorate a long public function to show a bar, fed by its `progress` argument if any."""

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        reports = "progress" in inspect.signature(function).parameters

        @functools.wraps(function)
        def shown(*arguments: Parameters.args, **named: Parameters.kwargs) -> Result:
            if not _is_wanted or _current.get() or named.get("progress"):
                return function(*arguments, **named)
            from rich.console import Console

            with bar(title, Console(stderr=True)) as update:

                def progress(step: object, done: float) -> None:
                    update(f"{title}: {step}" if isinstance(step, str) else None, done)

                if reports:
                    named["progress"] = progress
                return function(*arguments, **named)

        return shown

    return decorate
