"""A linear map that brings its own transpose.

JAX cannot transpose a loop of unknown length, and `custom_vjp` gives up forward mode. With this
primitive in a `custom_jvp` rule, one solve serves `jacfwd`, `grad` and `hessian`, each at its
proper cost. `jax.custom_derivatives.linear_call` is the same idea, but has no rule for `vmap`.

That transpose is itself such a loop. So for a second derivative in reverse mode, as in `grad` of
`grad`, its own transpose is assembled from one forward pass for each number that varies.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.flatten_util import ravel_pytree
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from hbvjax.common.errors import InputError

Constants = TypeVar("Constants")
Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")
# From the constants, and the arrays in which it is linear.
_FlatMap: TypeAlias = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]

_MOST_PASSES = 50_000

_primitive = Primitive("hbvjax_linear_map")
_primitive.multiple_results = True


@dataclasses.dataclass(frozen=True)
class _Map:
    """A linear map and its transpose. Operands are `constant_count` constants, then the inputs."""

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
    """Apply `forward(constants, inputs)`, a linear map to this shape with transpose `backward`.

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


def _tangents(
    function: Callable[..., Sequence[Array]],
    primals: Sequence[Array],
    tangents: Sequence[Array | ad.Zero | SymbolicZero],
    outputs: Sequence[Array],
) -> list[Array]:
    """Apply a function's JVP as a linear map that can be transposed, whatever loops it holds."""
    moving = [i for i, one in enumerate(tangents) if not isinstance(one, ad.Zero | SymbolicZero)]

    def forward(constants: Sequence[Array], changes: Sequence[Array]) -> Sequence[Array]:
        def of(*own: Array) -> Sequence[Array]:
            return function(
                *(dict(enumerate(constants)) | dict(zip(moving, own, strict=True))).values()
            )

        return jax.jvp(of, [constants[i] for i in moving], list(changes))[1]

    def backward(constants: Sequence[Array], cotangents: Sequence[Array]) -> Sequence[Array]:
        flat, unravel = ravel_pytree([constants[i] for i in moving])
        if len(flat) > _MOST_PASSES:
            raise InputError(
                "This solve is too large for reverse mode over another derivative. Take the outer "
                "one in forward mode, with jax.jacfwd or jax.hessian."
            )

        def entry(place: Array) -> Array:
            column = forward(constants, unravel(jnp.zeros_like(flat).at[place].set(1.0)))
            pairs = zip(cotangents, column, strict=True)
            return sum((jnp.where(a == 0, 0.0, a * b).sum() for a, b in pairs), jnp.zeros(()))

        return unravel(jax.lax.map(entry, jnp.arange(len(flat))))

    linear = _Map(forward, backward, len(primals), tuple(one.shape for one in outputs))
    return _primitive.bind(*primals, *(tangents[i] for i in moving), linear=linear)


def _floats_in(tree: object) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_inexact_array(leaf)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def in_both_modes(function: Callable[[Inputs], Outputs], inputs: Inputs) -> Outputs:
    """Call a function that JAX differentiates in forward mode only, and add reverse mode."""
    return function(inputs)


@functools.partial(in_both_modes.defjvp, symbolic_zeros=True)
def _(function: Callable[[Inputs], Outputs], primals: tuple, tangents: tuple) -> tuple:
    leaves, tree = jax.tree.flatten(primals[0])
    result = in_both_modes(function, primals[0])

    def floats(*own: Array) -> list[Array]:
        return _floats_in(function(jax.tree.unflatten(tree, own)))

    changes = iter(_tangents(floats, leaves, jax.tree.leaves(tangents), _floats_in(result)))
    return result, jax.tree.map(
        lambda one: next(changes) if eqx.is_inexact_array(one) else zero_from_primal(one), result
    )


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, linear: _Map
) -> tuple[list[Array], list[Array]]:
    outputs = _primitive.bind(*primals, linear=linear)
    return outputs, _tangents(functools.partial(_apply, linear=linear), primals, tangents, outputs)


def _transpose(
    cotangents: Sequence[Array | ad.Zero], *operands: Array | ad.UndefinedPrimal, linear: _Map
) -> list[Array | None]:
    """Transpose the primitive, by exchanging its two functions."""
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
    """Vectorise the primitive, by mapping both functions with the linear inputs batched."""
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
