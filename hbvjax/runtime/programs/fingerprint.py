"""A digest of all that a traced function can read from its arguments, besides their numbers.

Only what is known to be inert has one: plain data, and the package's own classes and functions,
whose source is accounted for apart. Anything else, such as a user's class, could read whatever it
likes.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
import types
from collections.abc import Iterable

import jax
import numpy as np

_PACKAGE = __name__.partition(".")[0]
_ATOMS = (type(None), bool, int, float, str, bytes)
_CONTAINERS = (tuple, list, dict, set, frozenset)


class NoFingerprint(Exception):
    pass


@functools.singledispatch
def deciding_parts(value: object) -> object:
    """Return the data that identify one of our objects. Other classes register their own."""
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, tuple):
        return tuple(value)
    if isinstance(value, str):
        return "".join(value), vars(value)
    raise NoFingerprint(type(value))


def is_ours(thing: object) -> bool:
    return str(getattr(thing, "__module__", "")).partition(".")[0] == _PACKAGE


def _name(thing: type | types.FunctionType) -> str:
    """Return the qualified name of one of our top-level classes or functions, and refuse others."""
    home = sys.modules.get(thing.__module__)
    if not is_ours(thing) or getattr(home, thing.__qualname__, None) is not thing:
        raise NoFingerprint(thing)
    return f"{thing.__module__}.{thing.__qualname__}"


def _class(kind: type) -> str:
    """Describe a class with its attributes, which a script may reassign on a built-in model."""
    attributes = []
    for base in filter(is_ours, kind.__mro__):
        for name, value in vars(base).items():
            if name.startswith("_"):
                continue
            if type(value) in (*_ATOMS, *_CONTAINERS) or isinstance(value, np.generic | np.ndarray):
                attributes.append((name, value))
            elif callable(value) and not is_ours(getattr(value, "method", value)):
                raise NoFingerprint(value)
    return _name(kind) + _text(attributes)


def _joined(label: str, parts: Iterable[str]) -> str:
    return f"{label}({','.join(parts)})"


def _text(value: object) -> str:
    kind = type(value)
    if kind in _ATOMS:
        return repr(value)
    if kind is dict and isinstance(value, dict):
        return _joined("dict", map(_text, value.items()))
    if kind in _CONTAINERS and isinstance(value, Iterable):
        parts = list(map(_text, value))
        return _joined(kind.__name__, sorted(parts) if kind in (set, frozenset) else parts)
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        return f"{value.dtype}{value.shape}{hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _joined("tree", [_text(value.node_data()), *map(_text, value.children())])
    if isinstance(value, type):
        return value.__name__ if value in (*_ATOMS, *_CONTAINERS) else _class(value)
    if isinstance(value, types.FunctionType):
        return _name(value)
    if kind.__module__.startswith("equinox.") and kind.__name__ == "_Missing":
        return "missing"  # equinox's mark for a field that is not set
    return _joined(_name(kind), [_text(deciding_parts(value))])


def fingerprint(value: object) -> str | None:
    """Hash a value, or return None if it holds anything that could read outside state."""
    try:
        return hashlib.sha256(_text(value).encode(errors="backslashreplace")).hexdigest()
    except (NoFingerprint, RecursionError):
        return None
