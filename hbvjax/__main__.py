"""Where the program starts. It takes charge of interrupts before anything slow is imported."""

import signal
import sys
import threading
from traceback import walk_stack
from types import CodeType, FrameType


def _must_finish(code: CodeType) -> bool:
    # An import might hide an interrupt or crash on it, and a new thread would hold up the exit.
    is_import = code.co_filename.startswith("<frozen importlib")
    return is_import or code is threading.Thread.start.__code__


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Raise KeyboardInterrupt, or a moment later if the code that is running must finish."""
    if any(_must_finish(one.f_code) for one, _ in walk_stack(frame)):
        again = threading.Timer(0.01, signal.raise_signal, [number])
        again.daemon = True
        again.start()
    else:
        raise KeyboardInterrupt


def main() -> None:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # and so not ignored
        signal.signal(signal.SIGINT, _interrupt)
    try:
        from .cli import app

        app.main()
    except KeyboardInterrupt:  # before a command has begun, or after it has ended
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        print("Error: Interrupted.", file=sys.stderr)
        sys.exit(128 + signal.SIGINT)


if __name__ == "__main__":
    main()
