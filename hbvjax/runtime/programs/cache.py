"""The compilation cache, which has two kinds of entry.

A *binary* is machine code, keyed by a hash of the traced program. It is safe for any model. An
*index entry* leads to a binary from the fingerprint of a call, and so saves the tracing too.
"""

import contextlib
import functools
import hashlib
import pickle
import re
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from . import store
from .cache_key import environment_key, source_digest, source_is_as_imported
from .fingerprint import fingerprint, is_ours


class Binary(NamedTuple):
    key: str
    uses_lapack: bool


class IndexEntry(NamedTuple):
    binary: Binary
    results: PyTreeDef


class _Serialised(NamedTuple):
    code: bytes
    arguments: PyTreeDef
    results: PyTreeDef
    devices: list[int]


def digest(*parts: str) -> str:
    return hashlib.sha256("\0".join(parts).encode()).hexdigest()


def index_key(function: Callable[..., object], call: object) -> str | None:
    name = f"{function.__module__}.{function.__qualname__}"
    if not is_ours(function) or "<" in name:  # a lambda or a closure is not decided by its name
        return None
    with contextlib.suppress(OSError, ImportError):
        if store.is_open() and source_is_as_imported() and (described := fingerprint(call)):
            return digest("index", name, described, source_digest(), environment_key())
    return None


def _hides_constants(text: str, arguments: int) -> bool:
    """Whether large constants are passed as extra arguments, as newer JAX does."""
    signature = re.search(r"@main\(.*", text)
    return signature is None or len(re.findall(r"%arg\d+:", signature[0])) != arguments


def binary_of(
    lowered: jax.stages.Lowered, types: Sequence[object], options: object, entry: str | None
) -> Binary | None:
    """Key a lowered program, or return None if its text does not determine it, as with callbacks.

    Constants that the text hides are decided by the key of the call's index entry, if it has one.
    """
    with contextlib.suppress(OSError, ImportError):
        if store.is_open() and "callback" not in (text := lowered.as_text()):
            constants = entry if _hides_constants(text, len(types)) else ""
            details = repr((types, lowered.out_info, options))  # the text has no weak types
            if constants is not None:
                key = digest("binary", text, constants, details, environment_key())
                return Binary(key, "lapack" in text)
    return None


def _is_plain(tree: PyTreeDef) -> bool:
    """Whether a tree has no static data, which could carry state from one run to another."""
    node = tree.node_data()
    is_container = node is None or issubclass(node[0], tuple | list | dict | None)
    return is_container and all(map(_is_plain, tree.children()))


def save_index_entry(key: str, entry: IndexEntry) -> None:
    with contextlib.suppress(OSError):
        if _is_plain(entry.results) and source_is_as_imported():
            store.write(key, pickle.dumps(entry))


def load_index_entry(key: str) -> IndexEntry | None:
    content = store.read(key)
    return pickle.loads(content) if content else None


def save_binary(binary: Binary, compiled: Compiled) -> None:
    with contextlib.suppress(ValueError, RuntimeError):  # not every backend can
        devices = [one.id for one in compiled.runtime_executable().local_devices()]  # type: ignore[union-attr]
        parts = (*serialize_executable.serialize(compiled), devices)
        store.write(binary.key, zlib.compress(pickle.dumps(parts), 1))


@functools.cache
def link_lapack() -> None:
    """Make jaxlib load LAPACK, which it does on first lowering. Cached code would crash."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(2))


def load_binary(binary: Binary) -> Compiled | None:
    if not (content := store.read(binary.key)):
        return None
    if binary.uses_lapack:
        link_lapack()
    with contextlib.suppress(ValueError, RuntimeError):
        found = _Serialised(*pickle.loads(zlib.decompress(content)))
        by_id = {one.id: one for one in jax.devices()}
        return serialize_executable.deserialize_and_load(
            found.code,
            found.arguments,
            found.results,
            execution_devices=[by_id[one] for one in found.devices],
        )
    return None
