"""One step of y(t) = y(0) + integral of K(t - s) f(s) ds, by Galerkin's method.

In each interval y and f are quadratics, given by their values at Gauss's three nodes, and the
equation holds when projected on the quadratics. K is a sum of exponentials, which are integrated
exactly; for an ordinary derivative it is 1. The method is its own adjoint, so the same step run
backward gives costates that are exact for the grid.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

_POWERS = 6
_LARGE = 8.0  # an exponent above which the moments have a stable recursion


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


NODES, MASSES = _gauss(3)
_BASIS = np.linalg.inv(np.vander(NODES, increasing=True))  # the powers of each node's polynomial


def basis_at(shares: Array | np.ndarray) -> Float[Array, "... 3"]:
    """Evaluate each node's Lagrange polynomial at these shares of an interval."""
    return _BASIS[0] + shares[..., None] * (_BASIS[1] + shares[..., None] * _BASIS[2])


@functools.cache
def _overlaps() -> Float[np.ndarray, "powers 3 3"]:
    """Return the integral of l_a(s) l_b(s - r) over r < s < 1, as a polynomial in r."""
    gaps = _gauss(_POWERS)[0][:, None]
    later = gaps + (1 - gaps) * NODES
    values = np.einsum(
        "rn,rna,rnb->rab", (1 - gaps) * MASSES, basis_at(later), basis_at(later - gaps)
    )
    powers = np.linalg.solve(np.vander(gaps[:, 0], increasing=True), values.reshape(_POWERS, 9))
    return powers.reshape(_POWERS, 3, 3)


def _moments(z: Array) -> Float[Array, "... powers"]:
    """Integrate r^k exp(-z r) from 0 to 1."""
    nodes, weights = _gauss(14)
    small, large = jnp.minimum(z, _LARGE), jnp.maximum(z, _LARGE)
    by_quadrature = (weights * jnp.exp(-small[..., None] * nodes)) @ np.vander(nodes, _POWERS, True)
    by_parts = [-jnp.expm1(-large) / large]
    for power in range(1, _POWERS):
        by_parts.append((power * by_parts[-1] - jnp.exp(-large)) / large)
    return jnp.where(z[..., None] < _LARGE, by_quadrature, jnp.stack(by_parts, axis=-1))


class StepWeights(NamedTuple):
    """An interval's coefficients. Backward in time they are the same, with the nodes reversed."""

    decay: Float[Array, "*intervals terms rows"]
    seen: Float[Array, "*intervals 3 terms rows"]  # of each exponential, at each node
    left: Float[Array, "*intervals 3 terms rows"]  # in each at the end, by the rate at each node
    within: Float[Array, "*intervals 3 3 rows"]  # at each node, by the rate at each

    def from_before(self, terms: Float[Array, "terms rows"]) -> Float[Array, "3 rows"]:
        return (self.seen * terms).sum(1)

    def from_within(self, rates: Float[Array, "3 rows"]) -> Float[Array, "3 rows"]:
        return (self.within * rates).sum(1)

    def after(self, terms: Array, rates: Float[Array, "3 rows"]) -> Float[Array, "terms rows"]:
        return self.decay * terms + (self.left * rates[:, None]).sum(0)


def step_weights(
    widths: Float[Array, " intervals"],
    rates: Float[Array, "terms rows"],
    weights: Float[Array, "terms rows"],
    is_backward: bool,
) -> StepWeights:
    nodes = slice(None, None, -1 if is_backward else 1)
    basis, overlaps = _BASIS[:, nodes], _overlaps()[:, nodes, nodes] / MASSES[:, None]
    exponents, gains = widths[:, None, None] * rates, widths[:, None, None] * weights
    moments = _moments(exponents)
    return StepWeights(
        decay=jnp.exp(-exponents),
        seen=jnp.einsum("itrk,ka->iatr", moments[..., :3], basis / MASSES),
        left=jnp.einsum("itr,itrk,ka->iatr", gains, moments[..., :3], basis[:, ::-1]),
        within=jnp.einsum("itr,itrk,kab->iabr", gains, moments, overlaps),
    )
