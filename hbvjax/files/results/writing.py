"""Writing a set of files so that none is left half-written and no input is replaced."""

import contextlib
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from hbvjax.common.errors import InputError

_SCRATCH = ".writing-"
_DAY = 86_400


def require_folder(folder: Path) -> None:
    """Fail before a long computation, not after it."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {existing} is not a writable folder.")


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[bool | None]:
    """Hold a folder's lock, which ends with its process however that does.

    Yields whether it was free, or None where there are no such locks, as on Windows.
    """
    with contextlib.ExitStack() as stack:
        try:
            import fcntl

            stack.callback(os.close, handle := os.open(folder, os.O_RDONLY))
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_free: bool | None = True
        except BlockingIOError:
            is_free = False
        except (ImportError, OSError):
            is_free = None
        yield is_free


def _clear_abandoned(folder: Path) -> None:
    """Remove the scratch folders that killed runs have left, but none that a run is using."""
    for path in folder.glob(f"{_SCRATCH}*"):
        if re.fullmatch("[0-9a-f]{32}", path.name.removeprefix(_SCRATCH)) and not path.is_symlink():
            with contextlib.suppress(OSError), _locked(path) as is_free:
                if is_free or (is_free is None and time.time() - path.stat().st_mtime > _DAY):
                    shutil.rmtree(path)


@contextlib.contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """Make a scratch folder. On Windows, files from a `tempfile` one would stay private."""
    scratch = folder / f"{_SCRATCH}{uuid.uuid4().hex}"
    with contextlib.ExitStack() as stack:
        _clear_abandoned(folder)
        # It gets its name only once it is locked, so that no other run takes it for abandoned.
        (unnamed := scratch.with_name(f"{scratch.name}-new")).mkdir()
        stack.enter_context(_locked(unnamed))
        stack.callback(shutil.rmtree, unnamed.rename(scratch), ignore_errors=True)
        yield scratch


@contextlib.contextmanager
def staged(folder: Path, protected: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a scratch folder, whose files move into `folder` once all are complete."""
    require_folder(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with _scratch_in(folder) as scratch:
            yield scratch
            moves = {path: folder / path.name for path in scratch.iterdir()}
            inputs = {path.resolve() for path in protected}
            for target in moves.values():
                if target.resolve() in inputs or target.is_dir():
                    raise InputError(f"The results would replace {target}. Choose another folder.")
            for path, target in moves.items():
                path.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}.") from None
