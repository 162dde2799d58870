"""A snapshot of everything that Python code can read: its globals, closures and attributes.

While two snapshots are equal, tracing the code again would give the same program. Where that
cannot be shown, there is no snapshot, and the code is traced on every call.
"""

import enum
import functools
import sys
import types
from collections.abc import Hashable, Iterable

import jax
import numpy as np

from hbvjax.common.identity import IdentityKey

_LIBRARIES = {"hbvjax", "jax", "jaxlib", "numpy", "scipy", "equinox", "diffrax", "jaxtyping"}
_LIBRARIES |= sys.stdlib_module_names - {"__main__"}
_ATOMS = {type(None), bool, int, float, complex, str, bytes, range, np.float64, object, np.ufunc}
_GENERATED = {"__init__", "__eq__", "__hash__", "__repr__", "__setattr__", "__delattr__"}
# With these, code can read what it does not name, or what is not in Python's memory.
_UNTRACKABLE = {
    "globals",
    "vars",
    "eval",
    "exec",
    "open",
    "__import__",
    "__dict__",
    "import_module",
}
_UNTRACKABLE |= {"load", "loadtxt", "genfromtxt", "fromfile", "getenv"}
_MOST_PARTS = 20_000  # more would take longer than the tracing


class _Plain:
    """A reference for size: a larger instance has state outside its `__dict__`."""


class _NoSnapshot(Exception):
    pass


@functools.lru_cache(maxsize=1024)
def _in_library(module: str | None) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES


def _is_library_name(value: object) -> bool:
    """Whether a value is a known library's own export, as `jnp.exp` is."""
    home, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not (isinstance(home, str) and isinstance(name, str) and _in_library(home)):
        return False
    return getattr(sys.modules.get(home), name, None) is value


@functools.lru_cache(maxsize=1024)
def _names_in(code: types.CodeType) -> tuple[str, ...]:
    """The globals, attributes and strings in the code, and in the functions that it defines."""
    names = dict.fromkeys(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= dict.fromkeys(_names_in(constant))
        elif isinstance(constant, str) and constant.isidentifier():
            names[constant] = None
    return tuple(names)


@functools.lru_cache(maxsize=1024)
def _own_bases(kind: type) -> tuple[type, ...]:
    return tuple(base for base in kind.__mro__ if not _in_library(base.__module__))


@functools.lru_cache(maxsize=1024)
def _read_names(names: tuple[str, ...], ignored: tuple[str, ...]) -> tuple[list[str], list[str]]:
    """Split a class's attribute names into the plain ones and the dunder ones."""
    kept = [name for name in names if name not in (*ignored, *_GENERATED, "_abc_impl")]
    special = [name for name in kept if name.startswith("__") and name.endswith("__")]
    return [name for name in kept if name not in special], special


class _Recorder:
    def __init__(self, ignored: tuple[str, ...]):
        self.parts: list[object] = []
        self._ignored = ignored
        self._places: dict[int, int] = {}
        self._alive: list[object] = []
        self._names: dict[str, None] = {}
        self._modules: list[types.ModuleType] = []

    def add_all(self, values: Iterable[object]) -> None:
        parts = self.parts
        for value in values:
            if (kind := type(value)) in _ATOMS:  # most are, and this runs on every call of a model
                parts += (kind, value)
            else:
                self.add(value)
        parts.append(None)

    def add(self, value: object) -> None:
        kind = type(value)
        if kind in _ATOMS:
            self.parts += (kind, value)
        elif id(value) in self._places:
            self.parts.append(self._places[id(value)])
        elif len(self.parts) > _MOST_PARTS:
            raise _NoSnapshot
        else:
            self._places[id(value)] = len(self._alive)
            self._alive.append(value)
            self.parts.append(kind)
            self._add_contents(value)

    def _add_contents(self, value: object) -> None:
        if isinstance(value, types.FunctionType):
            self._add_function(value)
        elif isinstance(value, tuple | list | set | frozenset):
            if type(value) not in (tuple, list):
                self.add(type(value))
            self.add_all(value)
        elif isinstance(value, dict | types.MappingProxyType):
            self.add_all(value.keys())
            self.add_all(value.values())
        elif isinstance(value, type):
            self._add_class(value)
        elif isinstance(value, types.ModuleType):
            self.parts.append(value)
            self._modules.append(value)
        elif isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            self.parts.append((value.dtype, value.shape, value.tobytes()))
        elif isinstance(value, jax.core.Tracer):
            raise _NoSnapshot
        elif isinstance(value, jax.Array | enum.Enum | np.dtype) or _is_library_name(value):
            self.parts.append(IdentityKey(value))
        else:
            self.add_all(_state_of(value))

    def _add_function(self, function: types.FunctionType) -> None:
        self.parts.append(IdentityKey(function.__code__))
        if not _in_library(function.__globals__.get("__name__")):
            names, known = _names_in(function.__code__), function.__globals__
            self._names |= dict.fromkeys(names)
            self.add_all([known[name] for name in names if name in known])
            self.add_all([function.__defaults__, function.__kwdefaults__, vars(function) or None])
            if not _UNTRACKABLE.isdisjoint(names):
                raise _NoSnapshot
            # It may import a module itself.
            self.add_all([sys.modules[name] for name in names if name in sys.modules])
        elif _is_library_name(function):
            self.parts.append(function)
            return
        self.add_all([cell.cell_contents for cell in function.__closure__ or ()])

    def _add_class(self, kind: type) -> None:
        self.parts.append(kind)
        for base in _own_bases(kind):
            values = vars(base)
            plain, special = _read_names(tuple(values), self._ignored)
            self.add_all([values[name] for name in plain])
            self.add_all(filter(callable, [values[name] for name in special]))

    def add_modules(self) -> None:
        """Record the module attributes that the code names, and the code that they lead to."""
        done: set[tuple[int, str]] = set()
        while wanted := [
            (module, name)
            for module in self._modules
            for name in vars(module).keys() & self._names.keys()
            if (id(module), name) not in done
        ]:
            for module, name in sorted(wanted, key=lambda pair: (pair[0].__name__, pair[1])):
                done.add((id(module), name))
                self.add(vars(module)[name])
        if "getattr" in self._names and not all(_in_library(m.__name__) for m in self._modules):
            raise _NoSnapshot


def _state_of(value: object) -> Iterable[object]:
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, staticmethod | classmethod):
        return (value.__func__,)
    if isinstance(value, property):
        return (value.fget,)
    kind = type(value)
    is_plain = kind.__basicsize__ == _Plain.__basicsize__ and hasattr(value, "__dict__")
    if is_plain or kind is types.SimpleNamespace:
        return kind, vars(value)
    raise _NoSnapshot


def snapshot(value: object, ignored: tuple[str, ...] = ()) -> Hashable | None:
    """Record all that a value's code can read, or return None if some of it is hidden or traced.

    `ignored` are attributes of classes that will not be used.
    """
    recorder = _Recorder(ignored)
    try:
        recorder.add(value)
        recorder.add_modules()
    except (_NoSnapshot, RecursionError, ValueError):  # the last is a cell that is still empty
        return None
    return tuple(recorder.parts)
