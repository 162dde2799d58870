"""Rodas5P, a Rosenbrock method for stiff models, as a diffrax solver on tiles.

With J = df/dy at the start of a step of length h, each of eight stages solves one linear system,

    (I - gamma h J) k_i = gamma h (f(t + c_i h, y + sum_j a_ij k_j) + h d_i df/dt)
                          + gamma sum_j C_ij k_j,

and the step ends at y + sum_j a_8j k_j + k_8. Leaving k_8 out gives a solution of order 4, so k_8
is the estimate of the error. There is no Newton iteration that could fail to converge, and every
member does the same arithmetic.

With a fractional kernel the same holds with a mass matrix, whose rows say that each compartment
changes by the sum of its exponentials. `linear_systems.py` solves for the stages in both cases.

The coefficients are those of G. Steinebach, BIT Numerical Mathematics 63 (2023), article 27.
"""

import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, ScalarLike

from .field import SolverInputs, Tile, restarted, vector_field
from .layout import Rows, combined, put, row, stage_loop, sum_of_rows
from .linear_systems import linear_system
from .memory import Polynomial, polynomial_at
from .stepper import (
    ONE_STEP,
    SUCCESSFUL,
    Cotangents,
    Estimate,
    StartOf,
    Stepper,
    TileSolver,
    Varied,
    with_dips,
)

_STAGES = 8
_GAMMA = 0.21193756319429014


def _lower_triangle(*rows: Sequence[float]) -> np.ndarray:
    return np.array([[*entries, *[0.0] * (_STAGES - len(entries))] for entries in ((), *rows)])


# A ninth row makes the end of the step one more iteration of the loop over the stages.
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
# The dense output is (1 - s) y0 + s (y1 + (1 - s) (D1 + s (D2 + s D3))), with D = H k.
_H = np.array([
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
])
# fmt: on
_CHECKED_AT = 0.35  # of a step, for the defect of its dense output


class _Stages(NamedTuple):
    """The state of the loop over stages, in which one has been set up but not yet solved.

    Cutting the loop there makes XLA store these, where it would otherwise work them out again for
    each row of the product with the inverse.
    """

    increments: Float[Array, "stages rows members"]  # the k_j of the stages before it
    y: Rows  # where it took f
    right: Rows  # the right-hand side of its system


class _RosenbrockStep(NamedTuple):
    y1: Rows
    error: Rows
    increments: Float[Array, "stages rows members"]
    solve: Callable[[Rows], Rows]  # multiplies by the inverse of I - gamma h J


def _step(t0: Array, t1: Array, y0: Rows, tile: Tile) -> _RosenbrockStep:
    h = t1 - t0
    _, in_time = jax.jvp(lambda t: vector_field(t, y0, tile), (t0,), (jnp.ones(()),))
    slope, solve, error_of = linear_system(t0, _GAMMA * h, y0, tile)

    def stage(i: Array, old: _Stages) -> _Stages:
        increments = put(old.increments, i - 1, solve(old.right))
        earlier = range(_STAGES)
        y = y0 + combined(row(jnp.asarray(_A), i), increments, earlier)
        slope = vector_field(t0 + row(jnp.asarray(_NODES), i) * h, y, tile)
        # Passing through the place of k_i keeps XLA from fusing the model into the sum below,
        # which it then does not vectorise.
        increments = put(increments, i, slope)
        drift = row(jnp.asarray(_D), i) * h * in_time
        coupling = combined(row(jnp.asarray(_C), i), increments, earlier)
        return _Stages(increments, y, _GAMMA * (h * (row(increments, i) + drift) + coupling))

    first_right = _GAMMA * h * (slope + _D[0] * h * in_time)
    first = _Stages(jnp.zeros((_STAGES + 1, *y0.shape)), y0, first_right)
    last = stage_loop(1, _STAGES + 1, stage, first)

    error = error_of(last.increments[_STAGES - 1], last.increments[0], first_right)
    return _RosenbrockStep(last.y, jax.lax.stop_gradient(error), last.increments, solve)


def _estimate(y0: Rows, step: _RosenbrockStep) -> Estimate:
    tangent = step.increments[0] / _GAMMA
    ends_rising = 2 * (step.y1 - y0) > tangent  # by the parabola through what is known
    return Estimate(with_dips(step.error, y0, step.y1, tangent, ends_rising), tangent)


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
        y0 = restarted(args, t0, y0)
        step = _step(t0, t1, y0, args)
        return step.y1, _estimate(y0, step), {"y0": y0, "y1": step.y1}, None, SUCCESSFUL


class _RosenbrockCotangents(NamedTuple):
    """Cotangents, stage by stage."""

    states: Float[Array, "stages rows members"]  # Y_i'
    rights: Float[Array, "stages rows members"]  # r_i'
    increment: Rows  # the sum that gives the next r_i'
    through_j: Float[Array, "stages rows members"]  # each stage's share of y0'
    varied: Varied


class Rodas5P(Stepper):
    ring_length: ClassVar[int] = 512

    def solver(self) -> TileRodas:
        return TileRodas()

    def advance(self, t0: Array, t1: Array, y0: Rows, start: SolverInputs) -> Rows:
        return _step(t0, t1, y0, start.tile).y1

    def dense_step(self, y0: Rows, tile: Tile) -> tuple[Rows, Estimate, Polynomial]:
        step = _step(*ONE_STEP, y0, tile)
        change, first, second, third = (
            combined(weights, step.increments, range(_STAGES)) for weights in (_A[-1], *_H)
        )
        dense = jnp.stack([y0, change + first, second - first, third - second, -third])
        # A stiff step can end exactly, however long it is, and still be wrong in between.
        y, slope = jax.jvp(functools.partial(polynomial_at, dense), (_CHECKED_AT,), (1.0,))
        defect = step.solve(_GAMMA * (slope - vector_field(_CHECKED_AT, y, tile)))
        error = jnp.maximum(step.error, jax.lax.stop_gradient(jnp.abs(defect)))
        return step.y1, _estimate(y0, step._replace(error=error)), dense

    def pull_back(
        self, t0: Array, t1: Array, y0: Rows, start_of: StartOf, varied: Varied, after: Cotangents
    ) -> Cotangents:
        """Transpose one step by hand, which is twice as fast as autodiff.

        Let Y_i be the state of stage i, with Y_9 the end of the step. Moving the term in J to the
        right, stage i reads

        k_i = gamma h g_i + gamma sum_j C_ij k_j, g_i = f(Y_i) + J k_i + h d_i df/dt.

        Write a prime for a cotangent, and r_i' for that of the right-hand side. Going back,

        r_i' = (I - gamma h J)^-T sum_j (a_ji Y_j' + gamma C_ji r_j'),

        and one vjp of g_i, with k_i held and the cotangent gamma h r_i', gives Y_i' and the shares
        of y0' and varied' that come through J and df/dt. Every Y_i' adds to y0' too.
        """
        h = t1 - t0
        step = _step(t0, t1, y0, start_of(varied).tile)
        solve_transposed = jax.linear_transpose(step.solve, y0)
        later = range(1, _STAGES + 1)

        def stage(done: Array, old: _RosenbrockCotangents) -> _RosenbrockCotangents:
            i = _STAGES - 1 - done
            along = (row(jnp.asarray(_D), i) * h, row(step.increments, i))

            def g(y: Rows, y0: Rows, own: Varied) -> Rows:
                field = functools.partial(vector_field, tile=start_of(own).tile)
                _, linear_part = jax.jvp(field, (t0, y0), along)
                return field(t0 + row(jnp.asarray(_NODES), i) * h, y) + linear_part

            rights = put(old.rights, i, *solve_transposed(old.increment))
            y = y0 + combined(row(jnp.asarray(_A), i), step.increments, range(_STAGES))
            states = put(old.states, i, y)  # parked there, as in `_step`
            _, transpose = jax.vjp(g, row(states, i), y0, varied)
            in_y, in_y0, share = transpose(_GAMMA * h * row(rights, i))
            states = put(states, i, in_y)
            before = jnp.maximum(i - 1, 0)
            increment = combined(row(jnp.asarray(_A.T), before), states, later)
            increment += _GAMMA * combined(row(jnp.asarray(_C.T), before), rights, later)
            total = jax.tree.map(jnp.add, old.varied, share)
            return _RosenbrockCotangents(
                states, rights, increment, put(old.through_j, i, in_y0), total
            )

        none = jnp.zeros_like(step.increments)
        last = _RosenbrockCotangents(
            none.at[_STAGES].set(after.state), none, after.state, none, after.varied
        )
        first = stage_loop(0, _STAGES, stage, last)
        return Cotangents(sum_of_rows(first.states + first.through_j), first.varied)
