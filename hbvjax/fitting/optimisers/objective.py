"""What an optimiser sees: a box, and a score for each of many points in it."""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from hbvjax.solve.tiling import spread, tile_size

Points: TypeAlias = Float[Any, "members free"]  # JAX's arrays or NumPy's
Key: TypeAlias = UInt32[Any, "2"]
Scores = Float[Array, " members"]

# What a reverse-mode gradient is charged, in evaluations. A Jacobian is charged 1 + its columns.
GRADIENT_COST = 6


class Measured(NamedTuple):
    """`slack` is negative where a constraint is broken, and its square is then the penalty."""

    fitted: Float[Array, "members values"]
    slack: Float[Array, "members constraints"]
    ok: Bool[Array, " members"]


class Objective(eqx.Module):
    """Scores are on the scale of a negative log-likelihood, whatever the units of the data."""

    lower: eqx.AbstractVar[Float[Array, " free"]]
    upper: eqx.AbstractVar[Float[Array, " free"]]

    @abc.abstractmethod
    def _measure(self, points: Points, forward_only: bool) -> Measured: ...

    @abc.abstractmethod
    def _misfit(self, fitted: Array, context: Any) -> Float[Array, ""]:
        """One member's score without penalty. `context` is the member's own data, or None."""

    @abc.abstractmethod
    def _curvature(self, fitted: Array, context: Any) -> Array:
        """The Gauss-Newton weight of each fitted value."""

    @abc.abstractmethod
    def _as_loss(self, score: Any) -> Any:
        """A score in the units of the loss that the user chose."""


def score(objective: Objective, measured: Measured, context: Any = None) -> Scores:
    """NaN and failed solves become the worst score before anything is ranked."""
    misfit = jax.vmap(objective._misfit)(measured.fitted, context)
    total = misfit + jnp.square(jnp.minimum(measured.slack, 0)).sum(1)
    return jnp.where(measured.ok & jnp.isfinite(total), total, jnp.inf)


@jax.jit
def scores(objective: Objective, points: Points) -> Scores:
    def one_tile(points: Points) -> Scores:
        return score(objective, objective._measure(points, True))

    return spread(one_tile, points, tile_size(len(points)))


@jax.jit
def scores_and_gradients(objective: Objective, points: Points) -> tuple[Scores, Points]:
    # Members are independent, so one reverse pass gives the gradient of each.
    values, pull = jax.vjp(lambda z: score(objective, objective._measure(z, False)), points)
    (gradients,) = pull(jnp.ones_like(values))
    return values, jnp.where(jnp.isfinite(gradients), gradients, 0.0)


@jax.jit
def jacobians(objective: Objective, points: Points) -> tuple[Measured, Array, Array]:
    """The measurements, and the slopes of `fitted` and `slack` with the coordinates last."""

    def along(direction: Array) -> tuple[Measured, Any]:
        def measure(z: Points) -> tuple[Any, Measured]:
            measured = objective._measure(z, True)
            return measured[:2], measured

        tangent = jnp.broadcast_to(direction, points.shape)
        _, slopes, measured = jax.jvp(measure, (points,), (tangent,), has_aux=True)
        return measured, slopes

    measured, slopes = jax.vmap(along, out_axes=(None, -1))(jnp.eye(points.shape[1]))
    return measured, slopes[0], slopes[1]


@functools.partial(jax.jit, static_argnums=2)
def random_points(objective: Objective, key: Key, count: int) -> Points:
    unit = jax.random.uniform(key, (count, len(objective.lower)))
    return objective.lower + unit * (objective.upper - objective.lower)


class Search(NamedTuple):
    """The final points, best first, and each iteration's best score and cost in evaluations."""

    points: Points
    scores: Scores
    history: Float[Array, " iterations"]
    spent: Float[Array, " iterations"]
    converged: Bool[Array, ""] | None


def ranked(points: Points, values: Scores, history: Array, spent: Array, converged: Any) -> Search:
    order = jnp.argsort(values)
    verdict = None if converged is None else converged[order[0]]
    return Search(points[order], values[order], history, 1.0 * spent, verdict)


class Method(eqx.Module):
    """An optimiser: its settings, and one pure function that runs it."""

    name: eqx.AbstractClassVar[str]

    @abc.abstractmethod
    def _search(self, objective: Objective, key: Key, starts: Points | None) -> Search:
        """A local method begins at `starts` if it is given them."""

    @property
    @abc.abstractmethod
    def description(self) -> str:
        """The method and its settings, for tables and saved results."""


class SumOfSquares(Objective):
    """A plain function of a vector, for test problems."""

    residuals: Callable[[Array], Array] = eqx.field(static=True)
    lower: Float[Array, " free"]
    upper: Float[Array, " free"]

    def _measure(self, points: Points, forward_only: bool) -> Measured:
        values = jax.vmap(self.residuals)(points).reshape(len(points), -1)
        return Measured(values, values[:, :0], jnp.ones(len(points), bool))

    def _misfit(self, fitted: Array, context: Any) -> Float[Array, ""]:
        return jnp.log(fitted @ fitted + 1e-30)

    def _curvature(self, fitted: Array, context: Any) -> Array:
        return jnp.full_like(fitted, 2 / (fitted @ fitted + 1e-30))

    def _as_loss(self, score: Any) -> Any:
        return jnp.exp(score)
