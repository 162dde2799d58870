"""A linear map that brings its own transpose.

JAX cannot transpose a loop of unknown length, and `custom_vjp` gives up forward mode. With this
primitive in a `custom_jvp` rule, one solve serves `jacfwd`, `grad` and `hessian`, each at its
proper cost. `jax.custom_derivatives.linear_call` is the same idea, but has no rule for `vmap`.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Constants = TypeVar("Constants")
Inputs = TypeVar("Inputs")
# From the constants, and the arrays in which it is linear.
_FlatMap: TypeAlias = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]

_primitive = Primitive("hbvjax_linear_map")
_primitive.multiple_results = True


@dataclasses.dataclass(frozen=True)
class _Map:
    """The primitive's operands are `constant_count` constants, and then the linear inputs."""

    forward: _FlatMap
    backward: _FlatMap
    constant_count: int
    output_shapes: tuple[tuple[int, ...], ...]


class _MappedAxis(Protocol):
    size: int


def linear_map(
    forward: Callable[[Constants, Inputs], Array],
    backward: Callable[[Constants, Array], Inputs],
    constants: Constants,
    inputs: Inputs,
    shape: tuple[int, ...],
) -> Array:
    """`forward(constants, inputs)`: an array of this shape, whose transpose is `backward`.

    `constants` and `inputs` are trees of arrays. Neither function may close over traced values.
    """
    constant_leaves, constant_tree = jax.tree.flatten(constants)
    input_leaves, input_tree = jax.tree.flatten(inputs)

    def flat_forward(constants: Sequence[Array], inputs: Sequence[Array]) -> list[Array]:
        linear = jax.tree.unflatten(input_tree, inputs)
        return [forward(jax.tree.unflatten(constant_tree, constants), linear)]

    def flat_backward(constants: Sequence[Array], outputs: Sequence[Array]) -> list[Array]:
        return jax.tree.leaves(backward(jax.tree.unflatten(constant_tree, constants), outputs[0]))

    flat = _Map(flat_forward, flat_backward, len(constant_leaves), (shape,))
    return _primitive.bind(*constant_leaves, *input_leaves, linear=flat)[0]


def _apply(*operands: Array, linear: _Map) -> list[Array]:
    split = linear.constant_count
    return list(linear.forward(operands[:split], operands[split:]))


def _abstract(*_: jax.core.ShapedArray, linear: _Map) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(shape, jnp.float64) for shape in linear.output_shapes]


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, linear: _Map
) -> tuple[list[Array], list[Array]]:
    dense = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return jax.jvp(lambda *operands: _apply(*operands, linear=linear), list(primals), dense)


def _transpose(
    cotangents: Sequence[Array | ad.Zero], *operands: Array | ad.UndefinedPrimal, linear: _Map
) -> list[Array | None]:
    """The same primitive, with its two functions exchanged."""
    split = linear.constant_count
    constants, inputs = operands[:split], operands[split:]
    shapes = [
        one.aval.shape if isinstance(one, ad.UndefinedPrimal) else one.shape for one in inputs
    ]
    transposed = _Map(linear.backward, linear.forward, split, tuple(shapes))
    dense = [ad.instantiate_zeros(cotangent) for cotangent in cotangents]
    pulled = _primitive.bind(*constants, *dense, linear=transposed)
    wanted = [
        cotangent if isinstance(one, ad.UndefinedPrimal) else None
        for cotangent, one in zip(pulled, inputs, strict=True)
    ]
    return [None] * split + wanted


def _batch(
    mapped: _MappedAxis, operands: Sequence[Array], axes: Sequence[int | None], *, linear: _Map
) -> tuple[list[Array], Sequence[int | None]]:
    """The same primitive, with both functions mapped and every linear input batched in front."""
    if all(axis is None for axis in axes):
        outputs = _primitive.bind(*operands, linear=linear)
        return outputs, [None] * len(outputs)
    split = linear.constant_count
    inputs = [
        batching.bdim_at_front(array, axis, mapped.size)
        for array, axis in zip(operands[split:], axes[split:], strict=True)
    ]

    def over_batch(function: _FlatMap) -> _FlatMap:
        vectorised = jax.vmap(function, in_axes=(list(axes[:split]), 0))
        return lambda constants, inputs: vectorised(list(constants), list(inputs))

    shapes = tuple((mapped.size, *shape) for shape in linear.output_shapes)
    batched = _Map(over_batch(linear.forward), over_batch(linear.backward), split, shapes)
    outputs = _primitive.bind(*operands[:split], *inputs, linear=batched)
    return outputs, [0] * len(outputs)


_primitive.def_impl(_apply)
_primitive.def_abstract_eval(_abstract)
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, multiple_results=True))
