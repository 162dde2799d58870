"""Rodas5P, a Rosenbrock method for stiff models, as a diffrax solver on tiles.

With J = df/dy at the start of a step of length h, each of eight stages solves one linear system,

    (I - gamma h J) k_i = gamma h (f(t + c_i h, y + sum_j a_ij k_j) + h d_i df/dt)
                          + gamma sum_j C_ij k_j,

and the step ends at y + sum_j a_8j k_j + k_8. Leaving k_8 out gives a solution of order 4, so k_8
is the estimate of the error. There is no Newton iteration that could fail to converge, and every
member does the same arithmetic.

The coefficients are those of G. Steinebach, BIT Numerical Mathematics 63 (2023), article 27.
"""

from collections.abc import Sequence
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from .field import Start, Tile, vector_field
from .inverse import inverted, weighted_sum
from .layout import Rows, combined, put, row, sum_of_rows
from .stepper import SUCCESSFUL, Estimate, Stepper, TileSolver

_STAGES = 8
_GAMMA = 0.21193756319429014


def _lower_triangle(*rows: Sequence[float]) -> np.ndarray:
    return np.array([[*entries, *[0.0] * (_STAGES - len(entries))] for entries in ((), *rows)])


# A ninth row makes the end of the step one more turn of the loop over the stages.
# fmt: off
_SIXTH = (
    -7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
    0.030198172008377946,
)
_A = _lower_triangle(
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    _SIXTH,
    (*_SIXTH, 1.0),
    (*_SIXTH, 1.0, 1.0),
    (*_SIXTH, 1.0, 1.0, 1.0),
)
_C = _lower_triangle(
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
    (),
)
_NODES = np.array([
    0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
    1.0, 1.0, 1.0, 1.0,
])
_D = np.array([
    _GAMMA, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069,
    0.0, 0.0, 0.0, 0.0,
])
# fmt: on


class _Stages(NamedTuple):
    """Between two rounds of the loop, a stage has been set up but not yet solved.

    Cutting the loop there makes XLA store these, where it would otherwise work them out again for
    each row of the product with the inverse.
    """

    increments: Float[Array, "stages rows members"]  # the k_j of the stages before it
    y: Rows  # where it took f
    right: Rows  # the right-hand side of its system


def _step(t0: Array, t1: Array, y0: Rows, tile: Tile) -> tuple[Rows, Rows]:
    """The state at t1, and the size of its error."""
    h = t1 - t0
    _, in_time = jax.jvp(lambda t: vector_field(t, y0, tile), (t0,), (jnp.ones(()),))
    slope, in_state = jax.linearize(lambda y: vector_field(t0, y, tile), y0)

    def times_matrix(k: Rows) -> Rows:
        return k - _GAMMA * h * in_state(k)

    # Stacked, the columns are the transposed matrix, which is what `weighted_sum` wants.
    units = jnp.broadcast_to(jnp.eye(len(y0))[:, :, None], (len(y0), *y0.shape))
    matrix = jax.lax.stop_gradient(jax.vmap(times_matrix)(units))
    inverse = inverted(matrix)

    def solve(right: Rows) -> Rows:
        # Derivatives then reuse the inverse, and need J's own only along one direction.
        return jax.lax.custom_linear_solve(
            times_matrix,
            right,
            solve=lambda _, b: weighted_sum(inverse, b),
            transpose_solve=lambda _, b: weighted_sum(inverse.swapaxes(0, 1), b),
        )

    def stage(i: Array, old: _Stages) -> _Stages:
        increments = put(old.increments, i - 1, solve(old.right))
        earlier = range(_STAGES)
        y = y0 + combined(row(jnp.asarray(_A), i), increments, earlier)
        slope = vector_field(t0 + row(jnp.asarray(_NODES), i) * h, y, tile)
        drift = row(jnp.asarray(_D), i) * h * in_time
        coupling = combined(row(jnp.asarray(_C), i), increments, earlier)
        return _Stages(increments, y, _GAMMA * (h * (slope + drift) + coupling))

    first_right = _GAMMA * h * (slope + _D[0] * h * in_time)
    first = _Stages(jnp.zeros((_STAGES, *y0.shape)), y0, first_right)
    last = jax.lax.fori_loop(1, _STAGES + 1, stage, first)

    # The inverse was found without pivoting. If that went wrong, the residual of the first stage
    # rejects the step, and a shorter one has a matrix nearer to the identity.
    residual = weighted_sum(matrix, last.increments[0]) - first_right
    diagonal = jnp.maximum(jnp.abs(sum_of_rows(matrix * units)), 1.0)
    error = jnp.abs(last.increments[-1]) + jnp.abs(residual) / diagonal
    return last.y, jax.lax.stop_gradient(error)


class TileRodas(TileSolver):
    def init(
        self, terms: diffrax.ODETerm, t0: ScalarLike, t1: ScalarLike, y0: Rows, args: Tile
    ) -> None:
        return None

    def step(  # type: ignore[override]
        self,
        terms: diffrax.ODETerm,
        t0: Array,
        t1: Array,
        y0: Rows,
        args: Tile,
        solver_state: None,
        made_jump: Array,
    ) -> tuple[Rows, Estimate, dict[str, Rows], None, diffrax.RESULTS]:
        y1, error = _step(t0, t1, y0, args)
        return y1, Estimate(error), {"y0": y0, "y1": y1}, None, SUCCESSFUL


class Rodas5P(Stepper):
    def solver(self, start: Start) -> TileRodas:
        return TileRodas()

    def advance(self, t0: Array, t1: Array, y0: Rows, start: Start) -> Rows:
        return _step(t0, t1, y0, start.tile)[0]
