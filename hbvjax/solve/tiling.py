"""Cutting work into tiles, and spreading them over the devices."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hbvjax.common.arrays import as_only_item, item
from hbvjax.runtime.parallel.hardware import hardware, rounded_up
from hbvjax.runtime.parallel.memory import peak_bytes
from hbvjax.runtime.parallel.threads import count_of

_AXIS = "tiles"

Work = TypeVar("Work")
Result = TypeVar("Result")


def _within_memory(function: Callable[[Work], Result], members: Work, size: int) -> int:
    """Shorten a GPU's tile until it fits. A core's is small anyway, and is spared the tracing."""
    if hardware().is_cpu or size == 1:
        return size
    tile = jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype), members)
    pieces = max(1, -(-peak_bytes(function, tile) // hardware().memory))
    return -(-size // pieces)


def spread(function: Callable[[Work], Result], members: Work, size: int | None = None) -> Result:
    """Apply `function` to tiles of at most `size` members, one at a time on each device.

    Members lie along the first axis of every array, in the input and in the output.
    """
    count = count_of(members)
    size = _within_memory(function, members, size or hardware().tile_size(count))
    tiles = -(-count // size)
    already_spread = _AXIS in jax.sharding.get_abstract_mesh().manual_axes
    devices = 1 if tiles == 1 or already_spread else hardware().devices
    tiles = rounded_up(tiles, devices)

    def pad(array: jax.Array) -> jax.Array:
        # Copies of the last member cost their tile no extra steps.
        filler = jnp.broadcast_to(array[-1:], (tiles * size - count, *array.shape[1:]))
        return jnp.concatenate([array, filler]) if len(filler) else array

    def each(share: Work) -> Result:
        length = count_of(share)
        if length == size:
            return function(share)
        tiled = jax.tree.map(lambda a: a.reshape(length // size, size, *a.shape[1:]), share)
        results = jax.lax.map(function, tiled)
        return jax.tree.map(lambda a: a.reshape(length, *a.shape[2:]), results)

    padded = jax.tree.map(pad, members)
    if devices == 1:
        results = each(padded)
    else:
        mesh, split = Mesh(np.array(jax.devices()), (_AXIS,)), PartitionSpec(_AXIS)
        shared = jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        results = shared(padded)
        if jax.process_count() > 1:
            everywhere = NamedSharding(mesh, PartitionSpec())
            results = jax.lax.with_sharding_constraint(results, everywhere)
    return jax.tree.map(lambda array: array[:count], results)


def spread_singly(function: Callable[[Work], Result], members: Work) -> Result:
    """Apply a function written for one member to each: in turn on a core, together on a GPU."""
    if hardware().vectorises_tasks and count_of(members) > hardware().devices:
        return spread(jax.vmap(function), members)
    return spread(lambda tile: as_only_item(function(item(tile, 0))), members, 1)
