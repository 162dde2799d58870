"""Helpers that set a derivative, or refuse one that would be wrong."""

import functools
from typing import NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .errors import InputError


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def once_differentiable(value: Array, why: str) -> Array:
    """Return the value unchanged, but raise `why` if it is differentiated twice."""
    return value


def perturbation(value: Array) -> Array:
    """Return zero, with the derivatives of `value`."""
    return value - jax.lax.stop_gradient(value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def not_differentiable(tree: PyTree, why: str) -> PyTree:
    """Return the tree unchanged, but raise `why` if it is differentiated."""
    return tree


@not_differentiable.defjvp
def _(why: str, primals: tuple[PyTree], tangents: tuple[PyTree]) -> NoReturn:
    raise InputError(why)


@once_differentiable.defjvp
def _(why: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    _, one = not_differentiable((primals[0], jnp.ones_like(primals[0])), why)
    return primals[0], one * tangents[0]


@jax.custom_jvp
def undefined_unless(ok: Bool[Array, ""], inputs: PyTree) -> Float[Array, ""]:
    """Return a zero whose derivatives are NaN unless `ok`.

    Added to a failed computation's result, it prevents a silent gradient of 0.
    """
    return jnp.zeros(())


@undefined_unless.defjvp
def _(primals: tuple[Array, PyTree], tangents: tuple[Array, PyTree]) -> tuple[Array, Array]:
    (ok, _), (_, changes) = primals, tangents
    total = sum(jnp.sum(change) for change in jax.tree.leaves(changes))
    return jnp.zeros(()), jnp.where(ok, 0.0, jnp.nan) * total


def is_differentiated(inputs: PyTree) -> Bool[Array, ""]:
    """Whether a derivative in any input is being taken, in either mode."""
    return jax.lax.stop_gradient(_one_if_differentiated(inputs)) > 0


@jax.custom_jvp
def _one_if_differentiated(inputs: PyTree) -> Float[Array, ""]:
    return jnp.zeros(())


_one_if_differentiated.defjvp(lambda *_: (jnp.ones(()), jnp.zeros(())), symbolic_zeros=True)
