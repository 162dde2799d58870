"""The numbers in a model's fields, each with a name.

A field may be any pytree. Each array of floats in it is named by its path, as in
`force.layers[0].weight`, and each entry by its index, as in `contacts[0,1]`.
"""

import dataclasses
import functools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from hbvjax.common.arrays import is_traced
from hbvjax.expressions.arithmetic import Number, is_symbolic, patched, unstacked

from .series import Varying

Value = TypeVar("Value")

# The fields of every model.
BOOKKEEPING = (
    "_initial",
    "_held_time",
    "_keeps_triggers",
    "_varying",
    "_constants",
    "_doses",
    "_order",
)


@jax.tree_util.register_pytree_node_class
class Entries(dict[str, Value]):
    """Numbers by name. The name of an array, which is not among the keys, gives the whole array."""

    def __missing__(self, name: str) -> Any:
        own = [key for key in self if key.endswith("]") and key.rpartition("[")[0] == name]
        last = own[-1].rpartition("[")[2] if own else ""
        shape = [int(one) + 1 for one in re.findall(r"\d+", last)]
        if not own or own != entry_names(name, shape):
            raise KeyError(name)
        values = [self[key] for key in own]
        stacked = (jnp if is_traced(values) else np).stack(values, axis=-1)
        return stacked.reshape(*stacked.shape[:-1], *shape)

    def tree_flatten(self) -> tuple[list[Value], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: list[Value]) -> "Entries[Value]":
        return cls(zip(names, values, strict=True))


def by_entry(values: Mapping[str, Value]) -> dict[str, Value]:
    """Wrap values in `Entries` if any is an array's entry, and else in a plain dictionary."""
    return Entries(values) if any(name.endswith("]") for name in values) else dict(values)


@functools.lru_cache(maxsize=256)
def declared_fields(kind: type) -> dict[str, dataclasses.Field]:
    """Return the fields of a model class that are leaves of its tree, private ones too."""
    fields = (one for one in dataclasses.fields(kind) if not one.metadata.get("static"))
    return {one.name: one for one in fields if one.name not in BOOKKEEPING}


def is_one_number(field: dataclasses.Field) -> bool:
    return field.type in (float, int, "float", "int")


@functools.singledispatch
def field_values(model: Any) -> dict[str, PyTree]:
    """Return each field's value. A model whose parameters are not fields registers its own way."""
    values = vars(model)
    kind: type = type(model)
    return {name: values[name] for name in declared_fields(kind)}


def _holds_floats(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return jnp.issubdtype(leaf.dtype, jnp.floating) or is_symbolic(leaf)
    return isinstance(leaf, float) or is_symbolic(leaf)


@functools.lru_cache(maxsize=256)
def _paths(tree: jax.tree_util.PyTreeDef) -> tuple[str, ...]:
    numbered = jax.tree.unflatten(tree, range(tree.num_leaves))
    return tuple(jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(numbered))


def arrays_in(fields: Mapping[str, PyTree]) -> dict[str, Number]:
    """Return each number, series and array of floats in the fields, by its name."""
    found = {}
    for name, value in fields.items():
        if isinstance(value, float | int | np.number | Varying) or _holds_floats(value):
            found[name] = value
            continue
        leaves, tree = jax.tree.flatten(value)
        named = zip(_paths(tree), leaves, strict=True)
        found |= {name + path: leaf for path, leaf in named if _holds_floats(leaf)}
    return found


def shape_of(value: Number) -> tuple[int, ...]:
    """Return a value's shape. A series has that of its value at one time."""
    return getattr(value, "shape", ())


def entry_names(name: str, shape: Iterable[int]) -> list[str]:
    return list(_entry_places(name, tuple(shape)))


@functools.lru_cache(maxsize=256)
def _entry_places(name: str, shape: tuple[int, ...]) -> dict[str, int]:
    if not shape:
        return {name: 0}
    indices = (",".join(map(str, index)) for index in np.ndindex(shape))
    return {f"{name}[{index}]": place for place, index in enumerate(indices)}


def entries_of(arrays: Mapping[str, Number], leading: int = 0) -> dict[str, Number]:
    """Split each array into named entries, keeping so many `leading` axes."""
    found: dict[str, Number] = {}
    for name, array in arrays.items():
        if shape := shape_of(array)[leading:]:
            array = array if is_traced(array) else np.asarray(array)
            rows = array.reshape(*array.shape[:leading], -1).T
            found |= dict(zip(entry_names(name, shape), unstacked(rows), strict=True))
        else:
            found[name] = array
    return by_entry(found)


def located(arrays: Mapping[str, Number], name: str) -> tuple[str, int] | None:
    """Find the array that has an entry of this name, and the entry's flat index."""
    owner = name.rpartition("[")[0]
    place = _entry_places(owner, shape_of(arrays[owner])).get(name) if owner in arrays else None
    return None if place is None else (owner, place)


def value_in(fields: Mapping[str, PyTree], name: str) -> Number | None:
    """Return the field, the array or the entry of this name, if there is one."""
    if name in fields:
        return fields[name]
    if name in (arrays := arrays_in(fields)):
        return arrays[name]
    found = located(arrays, name)
    return found and arrays[found[0]].ravel()[found[1]]


def is_part(name: str, whole: str) -> bool:
    """Whether the name is that of `whole`, or of an array or an entry in it."""
    return name.startswith(whole) and name[len(whole) : len(whole) + 1] in ("", ".", "[")


def updated(fields: Mapping[str, PyTree], changes: Mapping[str, Number]) -> dict[str, PyTree]:
    """Return the fields that change, given new values of fields, arrays or entries."""
    new = {name: value for name, value in changes.items() if name in fields}
    if len(new) == len(changes):
        return new
    arrays = arrays_in({**fields, **new})
    parts = {name: changes[name] for name in changes if name in arrays and name not in fields}
    entries: dict[str, dict[int, Number]] = {}
    for name in (name for name in changes if name not in arrays and name not in fields):
        owner, place = located(arrays, name) or (name, 0)
        entries.setdefault(owner, {})[place] = changes[name]
    parts |= {name: patched(parts.get(name, arrays[name]), own) for name, own in entries.items()}
    for field in (field for field in fields if any(is_part(name, field) for name in parts)):
        leaves, tree = jax.tree.flatten(new.get(field, fields[field]))
        named = zip(_paths(tree), leaves, strict=True)
        new[field] = jax.tree.unflatten(tree, [parts.get(field + path, one) for path, one in named])
    return new


def gathered(
    arrays: Mapping[str, Number], names: Sequence[str], columns: Float[Array, "sets names"]
) -> dict[str, Float[Array, "sets ..."]]:
    """Name the columns, and assemble those that are entries of an array into that array."""
    singles: dict[str, int] = {}
    owners: dict[str, dict[int, int]] = {}
    for column, name in enumerate(names):
        if name not in arrays and (found := located(arrays, name)):
            owners.setdefault(found[0], {})[found[1]] = column
        else:
            singles[name] = column
    if not owners:
        return dict(zip(names, jnp.unstack(columns, axis=1), strict=True))
    values = {name: columns[:, column] for name, column in singles.items()}
    for name, own in owners.items():
        array, sets = jnp.asarray(arrays[name], float), len(columns)
        pool = jnp.hstack([columns, jnp.broadcast_to(array.ravel(), (sets, array.size))])
        picks = np.array([own.get(place, len(names) + place) for place in range(array.size)])
        is_a_run = (np.diff(picks) == 1).all()  # and so a slice, which is quicker than a gather
        flat = pool[:, picks[0] : picks[-1] + 1] if is_a_run else pool[:, picks]
        values[name] = flat.reshape(sets, *array.shape)
    return values


def networks_in(fields: Mapping[str, PyTree]) -> list[str]:
    """Return the fields that hold a function with weights, such as an `eqx.nn.MLP`."""

    def has_network(value: PyTree) -> bool:
        functions = (one for one in jax.tree.leaves(value, is_leaf=callable) if callable(one))
        weights = (jax.tree.leaves(one) for one in functions if not isinstance(one, Varying))
        return any(_holds_floats(leaf) and shape_of(leaf) for own in weights for leaf in own)

    return [name for name, value in fields.items() if has_network(value)]
