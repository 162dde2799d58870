"""Where the program starts. It takes charge of interrupts before anything slow is imported."""

import _thread
import signal
import sys
import threading
from traceback import walk_stack
from types import FrameType

INTERRUPTED = 130


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Raise KeyboardInterrupt, but not within an import, which might hide it or crash on it."""
    if any(one.f_code.co_filename.startswith("<frozen importlib") for one, _ in walk_stack(frame)):
        again = threading.Timer(0.01, _thread.interrupt_main)
        again.daemon = True
        again.start()
    else:
        raise KeyboardInterrupt


def main() -> None:
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # and so not ignored
        signal.signal(signal.SIGINT, _interrupt)
    try:
        from . import app

        app.main()
    except KeyboardInterrupt:  # before a command has begun, or after it has ended
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        print("Error: Interrupted.", file=sys.stderr)
        sys.exit(INTERRUPTED)
