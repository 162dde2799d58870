"""Growth rates of compartments near zero, from products of their Jacobian with vectors.

A product costs one evaluation of the rates for the whole tile. The Jacobian itself costs one for
each compartment, and its spectral abscissa the cube of their number, far more than a whole solve.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.solve.engine.field import Tile, real_rates
from hbvjax.solve.engine.layout import Rows

Vectors: TypeAlias = Float[Array, "state members"]  # no entry is larger than 1
LinearOperator: TypeAlias = Callable[[Vectors], Vectors]

_POWER_ITERATIONS = 5
_LEAST_ENTRY = 1e-6  # a smaller one would be lost in the rounding of the differences


class Growth(NamedTuple):
    """How a solution of the linear equation v' = Jv grew over a length of time."""

    direction: Vectors  # of v at the end
    rate: Float[Array, " members"]  # the mean for its norm, or NaN if J is too stiff to follow
    bound: Float[Array, " members"]  # on the spectral abscissa of J


def jacobian_product(
    tile: Tile,
    clock: Array,
    y: Rows,
    among: Bool[Array, "state members"],
    nudge: Float[Array, " members"],
) -> LinearOperator:
    """Make the product with the Jacobian's block `among`, where those sum to under `nudge`."""
    size = len(among)
    each = nudge / (3 * size)

    def rates(vectors: Vectors) -> Vectors:
        # About a positive point, so that a negative entry makes no compartment negative.
        states = jnp.where(among, each * (2 + vectors), y[:size])
        return real_rates(clock, jnp.concatenate([states, y[size:]]), tile)[:size]

    base = rates(jnp.zeros(among.shape))

    def product(vectors: Vectors) -> Vectors:
        change = (rates(vectors) - base) / each
        return jnp.where(among & jnp.isfinite(change), change, 0.0)

    return product


def row_sum_bound(product: LinearOperator, among: Bool[Array, "state members"]) -> Array:
    """Gershgorin's bound on the spectral abscissa, for compartments that only feed one another."""
    return jnp.maximum(product(among.astype(float)).max(0), 0.0)


def growth(
    product: LinearOperator,
    among: Bool[Array, "state members"],
    direction: Vectors,
    elapsed: Float[Array, " members"],
) -> Growth:
    """Integrate v' = Jv from `direction` by Euler's method, unless forming J would cost less."""
    needed = jnp.ceil(2 * elapsed * _spectral_radius(product, among))
    is_affordable = needed <= len(among) ** 2 / 4
    steps = jnp.maximum(jnp.where(is_affordable, needed, 0.0), 1.0)

    def step(index: Array, old: Growth) -> Growth:
        v = old.direction
        slope = product(v)
        rate = (v * slope).sum(0) / jnp.maximum(jnp.square(v).sum(0), 1.0)
        # Where the step is too long for the fastest mode, that mode would hide any growth.
        rate = jnp.where(rate * elapsed / steps < -1, np.nan, rate)
        # Collatz and Wielandt's bound, which needs a positive vector.
        bound = jnp.where(among, jnp.where(v > 0, slope / v, np.inf), -np.inf).max(0)
        new = Growth(_scaled(v + elapsed / steps * slope, among), old.rate + rate / steps, bound)
        return jax.tree.map(lambda a, b: jnp.where(index < steps, a, b), new, old)

    first = Growth(_scaled(direction, among), 0 * elapsed, 0 * elapsed)
    last = jax.lax.fori_loop(0, steps.max().astype(int), step, first)
    return Growth(
        direction=jnp.where(among & is_affordable, last.direction, 1.0),
        rate=jnp.where(is_affordable, last.rate, np.nan),
        bound=last.bound,
    )


def _scaled(vectors: Vectors, among: Bool[Array, "state members"]) -> Vectors:
    vectors = jnp.where(among, vectors, 0.0)
    vectors /= jnp.abs(vectors).max(0) + 1e-300
    return jnp.where(among & (jnp.abs(vectors) < _LEAST_ENTRY), _LEAST_ENTRY, vectors)


def _spectral_radius(product: LinearOperator, among: Bool[Array, "state members"]) -> Array:
    """Estimate the spectral radius by a few rounds of the power method."""

    def iterate(_: Array, old: tuple[Vectors, Array]) -> tuple[Vectors, Array]:
        image = product(old[0])
        return _scaled(image, among), jnp.abs(image).max(0)

    irregular = np.random.default_rng(0).uniform(-1, 1, (len(among), 1))
    first = (_scaled(jnp.asarray(irregular), among), jnp.zeros(among.shape[1]))
    return jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, first)[1]
