"""What an optimiser sees: a box, and a score for each of many points in it."""

import abc
from typing import NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.common.arrays import AnyArray
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.tiling import spread

from .arrowhead import Blocks

Points: TypeAlias = Float[AnyArray, "members free"]
Scores: TypeAlias = Float[Array, " members"]
# What differs between members besides their points, such as a bootstrap's data. Usually None.
Context: TypeAlias = AnyArray | None

# Scores that differ by less than this, in log-likelihood, are the same for any statistical purpose.
SAME_SCORE = 0.01

# What a reverse-mode gradient is charged, in evaluations. A Jacobian is charged 1 + its columns.
GRADIENT_COST = 6

_MANY_WEIGHTS = 100


class Measured(NamedTuple):
    """What was computed at each point. Where `slack` is negative, its square is a penalty."""

    fitted: Float[Array, "members values"]
    slack: Float[Array, "members constraints"]
    ok: Bool[Array, " members"]


class Sparsity(NamedTuple):
    """A colouring of the Jacobian: coordinates in one of `directions` move nothing in common."""

    directions: Bool[AnyArray, "directions free"]
    moves_fitted: Bool[AnyArray, "values free"]
    moves_slack: Bool[AnyArray, "constraints free"]
    blocks: Blocks | None  # if there are enough of them to matter


class Objective(eqx.Module):
    """What is minimised. Scores are on the scale of a negative log-likelihood in any unit.

    `lower` and `upper` are finite. For a coordinate without bounds they give only the range from
    which starts are drawn, and so its scale.
    """

    lower: eqx.AbstractVar[Float[np.ndarray, " free"]]
    upper: eqx.AbstractVar[Float[np.ndarray, " free"]]

    @property
    def is_unbounded(self) -> Bool[np.ndarray, " free"]:
        return np.zeros(len(self.lower), bool)

    @property
    def has_many_weights(self) -> bool:
        """Whether there are too many unbounded coordinates, as in a network, for a Hessian."""
        return bool(self.is_unbounded.sum() > _MANY_WEIGHTS)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The true lower and upper bounds, which may be infinite."""
        endless = np.where(self.is_unbounded, np.inf, 0.0)
        return self.lower - endless, self.upper + endless

    @property
    def accuracy(self) -> float:
        """The relative error to which the fitted values are computed."""
        return 1e-15

    @property
    def sparsity(self) -> Sparsity | None:
        """The Jacobian's sparsity, or None if any coordinate may move any value."""
        return None

    @property
    def blocks(self) -> Blocks | None:
        """The blocks in which Jacobians are stored, or None if they are dense."""
        return None if self.sparsity is None or self.has_many_weights else self.sparsity.blocks

    def coarsened(self) -> Self:
        """Return an objective that is cheaper and less accurate, but shares this one's programs."""
        return self

    @property
    def usual_context(self) -> Context:
        """A context that scores as None does, so that a fit and its bootstrap share a program."""
        return None

    @abc.abstractmethod
    def measure(self, points: Points, forward_only: bool) -> Measured:
        """Evaluate one tile of points. `forward_only` promises that no reverse mode follows."""

    @abc.abstractmethod
    def misfit(self, fitted: Array, context: Context) -> Float[Array, ""]:
        """Return one member's score without its penalty."""

    @abc.abstractmethod
    def curvature(self, fitted: Array, context: Context) -> Array:
        """Return the Gauss-Newton weight of each fitted value."""

    @abc.abstractmethod
    def as_loss(self, score: np.ndarray) -> np.ndarray:
        """Return a score in the units of the loss that the user chose."""


def same_values(objective: Objective, fitted: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether fitted values differ by no more than the error of computing them."""
    noise = 100 * objective.accuracy * (np.abs(other) + 1e-3 * np.abs(other).max())
    return (np.abs(fitted - other) <= noise).all(-1)


def near_best(
    objective: Objective, values: np.ndarray, fitted: np.ndarray, within: float = SAME_SCORE
) -> np.ndarray:
    """Mark the results as good as the best: in score, or for perfect fits in their values."""
    best = values.argmin()
    alike = same_values(objective, fitted, fitted[best]) & np.isfinite(values)
    return alike | (values < values[best] + within)


def penalty(measured: Measured) -> Scores:
    return jnp.square(jnp.minimum(measured.slack, 0)).sum(1)


def score(objective: Objective, measured: Measured, context: Context = None) -> Scores:
    """Score each point. NaN and failed solves get the worst score, before anything is ranked."""
    misfit = jax.vmap(objective.misfit)(measured.fitted, context)
    total = misfit + penalty(measured)
    return jnp.where(measured.ok & jnp.isfinite(total), total, jnp.inf)


@jax.jit
def scores(objective: Objective, points: Points) -> Scores:
    def one_tile(points: Points) -> Scores:
        return score(objective, objective.measure(points, True))

    return spread(one_tile, points)


@jax.jit
def scores_and_gradients(objective: Objective, points: Points) -> tuple[Scores, Points]:
    # Members are independent, so one reverse pass gives the gradient of each.
    values, transpose = jax.vjp(lambda z: score(objective, objective.measure(z, False)), points)
    (gradients,) = transpose(jnp.ones_like(values))
    # A point without a gradient has failed, for a method that needs one.
    usable = jnp.isfinite(values) & jnp.isfinite(gradients).all(1)
    return jnp.where(usable, values, jnp.inf), jnp.where(usable[:, None], gradients, 0.0)


class Inspection(NamedTuple):
    """What a solve gave at one point."""

    fitted: Float[AnyArray, " values"]
    jacobian: Float[AnyArray, "values free"]
    ok: Bool[AnyArray, ""]


class Linearisation(NamedTuple):
    """Values and their Jacobians, in every column or in the `columns` of the objective's blocks."""

    measured: Measured
    fitted_jacobian: Float[Array, "members values columns"]
    slack_jacobian: Float[Array, "members constraints columns"]

    @property
    def first(self) -> Inspection:
        return Inspection(self.measured.fitted[0], self.fitted_jacobian[0], self.measured.ok[0])


def _by_rows(objective: Objective, points: Points) -> Linearisation:
    """Compute the Jacobians in reverse mode, with one pass for each value, for all members."""

    def measure(points: Points) -> tuple[Array, Measured]:
        measured = objective.measure(points, False)
        return jnp.hstack([measured.fitted, measured.slack]), measured

    values, transpose, measured = jax.vjp(measure, points, has_aux=True)
    jacobian = jax.lax.map(
        lambda row: transpose(jnp.broadcast_to(row, values.shape))[0], jnp.eye(values.shape[1])
    )
    fitted, slack = jnp.split(jacobian.swapaxes(0, 1), [measured.fitted.shape[1]], axis=1)
    return Linearisation(measured, fitted, slack)


@jax.jit
def jacobians(objective: Objective, points: Points) -> Linearisation:
    if objective.has_many_weights:
        return _by_rows(objective, points)

    def measure(points: Points) -> tuple[tuple[Array, Array], Measured]:
        measured = objective.measure(points, True)
        return (measured.fitted, measured.slack), measured

    def along(direction: Array) -> tuple[Measured, tuple[Array, Array]]:
        tangent = jnp.broadcast_to(direction, points.shape)
        _, jacobian, measured = jax.jvp(measure, (points,), (tangent,), has_aux=True)
        return measured, jacobian

    sparsity = objective.sparsity
    directions = (
        jnp.eye(points.shape[1]) if sparsity is None else jnp.asarray(sparsity.directions, float)
    )
    measured, (fitted, slack) = jax.vmap(along, out_axes=(None, -1))(directions)
    if sparsity is None:
        return Linearisation(measured, fitted, slack)
    own, blocks = directions.argmax(0), sparsity.blocks

    def separated(along: Array, moves: AnyArray, owners: AnyArray | None) -> Array:
        if blocks is None or owners is None:
            return jnp.where(moves, along[..., own], 0.0)
        columns = blocks.columns(owners)
        moves = jnp.take_along_axis(moves, columns, 1, mode="fill", fill_value=False)
        return jnp.where(moves, jnp.take_along_axis(along, own[columns][None], 2), 0.0)

    return Linearisation(
        measured,
        separated(fitted, sparsity.moves_fitted, blocks and blocks.of_fitted),
        separated(slack, sparsity.moves_slack, blocks and blocks.of_slack),
    )


def written_out(objective: Objective, found: Inspection) -> Inspection:
    """Give the Jacobian all its columns."""
    if (blocks := objective.blocks) is None:
        return found
    jacobian = blocks.expanded(np.asarray(found.jacobian), len(objective.lower))
    return found._replace(jacobian=jacobian)


@program(Effort.LOW)
def _inspected(objective: Objective, point: Array) -> Inspection:
    return jacobians(objective, point[None]).first


def inspect_alone(objective: Objective, point: np.ndarray) -> Inspection:
    return written_out(objective, _inspected(objective, point))


def prepare_inspection(objective: Objective) -> None:
    _inspected.prepare(objective, objective.lower)
