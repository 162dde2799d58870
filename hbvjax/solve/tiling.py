"""Cutting work into tiles, and spreading them over the devices."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hbvjax.common.arrays import as_only_item, item

CPU_TILE = 32
_TILE_NUMBERS = 2**24
_AXIS = "tiles"

Work = TypeVar("Work")
Result = TypeVar("Result")


def tile_size(members: int, numbers_each: int = 1) -> int:
    """Size a tile to fit a CPU's cache, or the whole batch on a GPU, within a bound on memory."""
    if jax.default_backend() == "cpu":
        # Whole vector registers are faster than a shorter tile with a scalar remainder.
        size = min(CPU_TILE, members if members < 4 else -(-members // 8) * 8)
        return max(1, min(size, _TILE_NUMBERS // numbers_each))
    return max(1, min(-(-members // jax.device_count()), 16 * _TILE_NUMBERS // numbers_each))


def shared_tile_size(members: int, most: int = CPU_TILE) -> int:
    """Size a tile for long runs, small enough that every device gets one."""
    share = -(-members // jax.device_count())
    return min(tile_size(share), most) if jax.default_backend() == "cpu" else share


def spread(function: Callable[[Work], Result], members: Work, size: int) -> Result:
    """Apply `function` to tiles of `size` members, one tile at a time on each device.

    Members lie along the first axis of every array, in the input and in the output.
    """
    count = len(jax.tree.leaves(members)[0])
    tiles = -(-count // size)
    already_spread = _AXIS in jax.sharding.get_abstract_mesh().manual_axes
    devices = 1 if tiles == 1 or already_spread else jax.device_count()
    tiles = -(-tiles // devices) * devices

    def pad(array: jax.Array) -> jax.Array:
        # Copies of the last member cost their tile no extra steps.
        filler = jnp.broadcast_to(array[-1:], (tiles * size - count, *array.shape[1:]))
        return jnp.concatenate([array, filler]) if len(filler) else array

    def each(share: Work) -> Result:
        length = len(jax.tree.leaves(share)[0])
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
    """Apply a function written for one member to each, one at a time on each device."""
    return spread(lambda tile: as_only_item(function(item(tile, 0))), members, 1)
