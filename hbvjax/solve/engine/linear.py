"""A linear map that brings its own transpose.

JAX cannot transpose a loop of unknown length, and `custom_vjp` gives up forward mode. With this
primitive in a `custom_jvp` rule, one solve serves `jacfwd`, `grad` and `hessian`, each at its
proper cost. `jax.custom_derivatives.linear_call` is the same idea, but has no rule for `vmap`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

LinearMap = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]

_primitive = Primitive("hbvjax_linear_map")
_primitive.multiple_results = True


def linear_map(
    forward: LinearMap,
    backward: LinearMap,
    constants: Sequence[Array],
    inputs: Sequence[Array],
    shapes: Sequence[tuple[int, ...]],
) -> list[Array]:
    """`forward(constants, inputs)`, whose outputs have `shapes` and whose transpose is `backward`.

    Neither function may close over traced values.
    """
    return _primitive.bind(
        *constants,
        *inputs,
        forward=forward,
        backward=backward,
        split=len(constants),
        shapes=tuple(shapes),
    )


def _apply(*arrays: Array, forward: LinearMap, split: int, **_: Any) -> list[Array]:
    return list(forward(arrays[:split], arrays[split:]))


def _abstract(*_: Any, shapes: Sequence[tuple[int, ...]], **__: Any) -> list[Any]:
    return [jax.core.ShapedArray(shape, jnp.float64) for shape in shapes]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], **options: Any) -> Any:
    dense = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return jax.jvp(lambda *arrays: _apply(*arrays, **options), list(primals), dense)


def _transpose(
    cotangents: Sequence[Any], *arrays: Any, forward: Any, backward: Any, split: int, shapes: Any
) -> list[Array | None]:
    inputs = arrays[split:]
    wanted = [ad.is_undefined_primal(array) for array in inputs]
    sizes = [(a.aval if w else a).shape for a, w in zip(inputs, wanted, strict=True)]
    dense = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    pulled = linear_map(backward, forward, arrays[:split], dense, sizes)
    return [None] * split + [a if w else None for a, w in zip(pulled, wanted, strict=True)]


def _batch(
    arrays: Sequence[Array], axes: Any, *, forward: Any, backward: Any, split: int, shapes: Any
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    inputs = [
        jnp.broadcast_to(array, (size, *array.shape))
        if axis is None
        else jnp.moveaxis(array, axis, 0)
        for array, axis in pairs[split:]
    ]

    def mapped(function: LinearMap) -> LinearMap:
        vectorised = jax.vmap(function, in_axes=(list(axes[:split]), 0))
        return lambda constants, linear: vectorised(list(constants), list(linear))

    batched = [(size, *shape) for shape in shapes]
    outputs = linear_map(mapped(forward), mapped(backward), arrays[:split], inputs, batched)
    return outputs, [0] * len(outputs)


_primitive.def_impl(_apply)
_primitive.def_abstract_eval(_abstract)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, multiple_results=True))
