"""Refusing a derivative that would be wrong."""

import functools
from typing import NoReturn

import jax
from jaxtyping import Array

from .errors import InputError


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def once_differentiable(value: Array, why: str) -> Array:
    """The value. A second derivative through it would be wrong, and raises with this reason."""
    return value


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _one(value: Array, why: str) -> Array:
    return jax.numpy.ones_like(value)


@_one.defjvp
def _(why: str, primals: tuple[Array], tangents: tuple[Array]) -> NoReturn:
    raise InputError(why)


@once_differentiable.defjvp
def _(why: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return primals[0], _one(primals[0], why) * tangents[0]
