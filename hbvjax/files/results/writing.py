"""Writing a set of files so that none is left half-written and no input is replaced."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from hbvjax.common.errors import InputError


def require_folder(folder: Path) -> None:
    """Fail before a long computation, not after it."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"Cannot write to {folder}: {existing} is not a writable folder.")


@contextlib.contextmanager
def _scratch_in(folder: Path) -> Iterator[Path]:
    """Make a scratch folder. On Windows, files from a `tempfile` one would stay private."""
    scratch = folder / f".writing-{uuid.uuid4().hex}"
    scratch.mkdir()
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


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
