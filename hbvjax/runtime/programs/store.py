"""The compilation cache's folder. A run never depends on it. This does not import JAX."""

import contextlib
import hashlib
import os
import stat
import tempfile
import time
from pathlib import Path

import platformdirs

MOST_BYTES = 10**9
_CHECKSUM_BYTES = 32

_folder: Path | None = None


def _is_private(path: Path) -> bool:
    """Whether only this user can write there. Whoever writes an entry could run any code."""
    if not hasattr(os, "getuid"):  # Windows, where the user's own folders are private
        return True
    about = path.lstat()
    is_open = about.st_mode & (stat.S_IRWXG | stat.S_IRWXO)
    return stat.S_ISDIR(about.st_mode) and about.st_uid == os.getuid() and not is_open


def open_store(root: str | Path | None = None) -> Path | None:
    """Create or open the cache folder. Returns None if caching is off or unsafe."""
    global _folder
    _folder = None
    root = root or os.environ.get("HBVJAX_CACHE") or platformdirs.user_cache_dir("hbvjax")
    if root == "0" or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return None
    with contextlib.suppress(OSError, RuntimeError):
        user = os.getuid() if hasattr(os, "getuid") else "own"
        folder = Path(root).expanduser().resolve() / f"programs-{user}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _folder = folder if _is_private(folder) else None
    return _folder


def is_open() -> bool:
    return _folder is not None


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """Read an entry, or return None if it is missing or damaged."""
    with contextlib.suppress(OSError):
        if _folder and _is_private(_folder):
            stored = (_folder / key).read_bytes()
            with contextlib.suppress(OSError):
                os.utime(_folder / key)
            checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            return content if checksum == _checksum(key, content) else None
    return None


def write(key: str, content: bytes) -> None:
    """Write an entry atomically, since other runs may be reading."""
    if _folder is None:
        return
    with contextlib.suppress(OSError):
        handle, name = tempfile.mkstemp(dir=_folder)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(key, content) + content)
            os.replace(name, _folder / key)
        finally:
            Path(name).unlink(missing_ok=True)
        _trim(_folder)


def _trim(folder: Path) -> None:
    """Delete what killed runs left half-written, and the least used entries beyond the limit."""
    for partial in folder.glob("tmp*"):
        if time.time() - partial.stat().st_mtime > 3600:
            partial.unlink()
    with os.scandir(folder) as found:
        entries = sorted((one.stat().st_mtime_ns, one.stat().st_size, one.path) for one in found)
    excess = sum(size for _, size, _ in entries) - MOST_BYTES
    for _, size, path in entries:
        if excess <= 0:
            return
        os.unlink(path)
        excess -= size
