"""The linear algebra of a joint fit, at a cost that is linear in the number of conditions.

A value belongs to one condition, and moves only with the shared coordinates and that condition's
own. So with the shared ones first, and then a block for each condition, J^T W J is an arrowhead
matrix: a dense corner, a border, and a diagonal of blocks. A system in it is solved by eliminating
the blocks, which leaves their Schur complement in the corner.

A fit with few parameters has no blocks, and its corner is the whole matrix.
"""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.arrays import AnyArray
from hbvjax.common.linear_algebra import solve_linear

Vector: TypeAlias = Float[Array, " shared+blocks*own"]


class Blocks(NamedTuple):
    """Which coordinates are shared, and which are each block's own.

    A block that has fewer than the others is filled with the number of coordinates.
    """

    shared: Int[AnyArray, " shared"]
    own: Int[AnyArray, "blocks own"]
    of_fitted: Int[AnyArray, " values"]  # the block of each
    of_slack: Int[AnyArray, " constraints"]

    def columns(self, owners: Int[AnyArray, " rows"]) -> Int[Array, "rows shared+own"]:
        """Return the coordinates that may move each row."""
        shared = jnp.broadcast_to(self.shared, (len(owners), len(self.shared)))
        return jnp.hstack([shared, jnp.asarray(self.own)[owners]])

    @property
    def _order(self) -> Int[Array, " shared+blocks*own"]:
        return jnp.append(self.shared, self.own)

    def ordered(self, point: Float[AnyArray, " free"]) -> Vector:
        """Put the shared coordinates first and then each block's, with zero in the gaps."""
        return jnp.append(point, 0.0)[self._order]

    def restored(self, vector: Vector, free: int) -> Float[Array, " free"]:
        """Undo `ordered`."""
        return jnp.zeros(free + 1).at[self._order].set(vector)[:free]

    def expanded(self, jacobian: np.ndarray, free: int) -> Float[np.ndarray, "values free"]:
        """Write out the fitted values' Jacobian, from its entries in their `columns`."""
        whole, shared = np.zeros((len(jacobian), free + 1)), len(self.shared)
        whole[:, self.shared] = jacobian[:, :shared]
        np.put_along_axis(whole, np.asarray(self.own)[self.of_fitted], jacobian[:, shared:], 1)
        return whole[:, :free]


def _plain_solve(matrix: Array, right: Array, held: Array) -> Array:
    """A held coordinate gets the equation x = 0, so that the system keeps its size."""
    system = jnp.where(held[:, None] | held, jnp.eye(len(held)), matrix)
    return solve_linear(system, jnp.where(held, 0.0, right.T).T)


class Arrowhead(NamedTuple):
    """A symmetric matrix, which is zero between any two blocks."""

    corner: Float[Array, "shared shared"]
    border: Float[Array, "blocks own shared"]
    blocks: Float[Array, "blocks own own"]

    def _split(self, vector: Array) -> tuple[Array, Array]:
        shared = len(self.corner)
        return vector[:shared], vector[shared:].reshape(self.blocks.shape[:2])

    def times(self, vector: Vector) -> Vector:
        if not self.blocks.size:
            return self.corner @ vector
        shared, own = self._split(vector)
        return jnp.append(
            self.corner @ shared + jnp.einsum("bks,bk->s", self.border, own),
            self.border @ shared + (self.blocks * own[:, None]).sum(2),
        )

    def plus(self, other: "Arrowhead") -> "Arrowhead":
        return jax.tree.map(jnp.add, self, other)

    def damped(self, damping: Float[Array, ""]) -> "Arrowhead":
        """Add `damping` times the largest entry of the diagonal to all of it."""
        parts = (self.corner, self.blocks)
        largest = jnp.maximum(*(jnp.diagonal(one, 0, -1, -2).max(initial=0.0) for one in parts))
        corner, blocks = (
            one + damping * (largest + 1e-12) * jnp.eye(one.shape[-1]) for one in parts
        )
        return Arrowhead(corner, self.border, blocks)

    def solve(self, right: Vector, held: Bool[Array, " shared+blocks*own"]) -> Vector:
        """Solve a positive definite system for the coordinates that are not `held` at zero."""
        if not self.blocks.size:
            return _plain_solve(self.corner, right, held)
        (shared, own), (is_shared_held, is_own_held) = self._split(right), self._split(held)
        rights = jnp.concatenate([own[..., None], self.border], axis=2)
        eliminated = jax.vmap(_plain_solve)(self.blocks, rights, is_own_held)
        if len(shared):
            taken = jnp.einsum("bks,bkr->sr", self.border, eliminated)
            shared = _plain_solve(self.corner - taken[:, 1:], shared - taken[:, 0], is_shared_held)
        return jnp.append(shared, eliminated[..., 0] - eliminated[..., 1:] @ shared)


class BlockRows(eqx.Module):
    """A Jacobian, of which each row is stored for the shared coordinates and its own block's."""

    shared: Float[Array, "rows shared"]
    own: Float[Array, "rows own"]
    owners: Int[AnyArray, " rows"] | None
    count: int = eqx.field(static=True)  # of the blocks

    @classmethod
    def dense(cls, matrix: Float[Array, "rows free"]) -> "BlockRows":
        return cls(matrix, matrix[:, :0], None, 0)

    @classmethod
    def of(
        cls, entries: Float[Array, "rows shared+own"], blocks: Blocks, owners: AnyArray
    ) -> "BlockRows":
        shared, own = jnp.split(entries, [len(blocks.shared)], axis=1)
        return cls(shared, own, owners, len(blocks.own))

    def _by_block(self, terms: Array) -> Array:
        if self.owners is None:
            return jnp.zeros((0, *terms.shape[1:]))
        return jax.ops.segment_sum(terms, self.owners, self.count)

    def times(self, vector: Vector) -> Float[Array, " rows"]:
        shared, own = jnp.split(vector, [self.shared.shape[1]])
        if self.owners is None:
            return self.shared @ shared
        return self.shared @ shared + (self.own * own.reshape(self.count, -1)[self.owners]).sum(1)

    def transposed_times(self, weights: Float[Array, " rows"]) -> Vector:
        return jnp.append(weights @ self.shared, self._by_block(weights[:, None] * self.own))

    def gram(self, weights: Float[Array, " rows"]) -> Arrowhead:
        """Return J^T W J, where W has the weights on its diagonal."""
        weighted = (weights[:, None] * self.own)[..., None]
        return Arrowhead(
            (self.shared.T * weights) @ self.shared,
            self._by_block(weighted * self.shared[:, None]),
            self._by_block(weighted * self.own[:, None]),
        )
