"""The almost-sure growth rate of infection under noise: the top Lyapunov exponent.

Near the disease-free state the infected obey dv = A v dt + sum(B[k] v dW[k]), where A and B follow
the uninfected, which may have noise of their own. By Ito's formula log|v| has the drift

    u'Au + sum(|B[k] u|^2 / 2 - (u'B[k] u)^2),    where u = v / |v|,

and the exponent is its mean over time (Khasminskii, 1967). That leaves the martingale out, and
with it most of the Monte Carlo error. With one infected class and constant A and B it is exact.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from hbvjax.analysis.limits import limiting_jacobian
from hbvjax.analysis.period import period_of
from hbvjax.analysis.system import System, is_periodic, system_of
from hbvjax.analysis.threshold.reproduction import Threshold, checked_threshold
from hbvjax.common.arrays import as_key
from hbvjax.common.errors import ComputationError, InputError
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.model.dynamics import diffusion_matrix, has_noise, right_side, scope
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager
from hbvjax.runtime.parallel.hardware import CPU_TILE, hardware
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import Split, program
from hbvjax.solve.engine.layout import over_members
from hbvjax.solve.stochastic.sampling import Stream, keys_from
from hbvjax.solve.tiling import spread
from hbvjax.structure.kind import require_ode

from .extinction import NEARLY_NONE

_PATHS = 256
_BLOCK = 4096  # steps in one call
_FEWEST_BLOCKS, _MOST_BLOCKS = 8, 32
_SETTLING = 3  # of the slowest time scale
_STEPS_IN_A_PERIOD = 256


@dataclass(frozen=True)
class GrowthExponent:
    """The growth rate `value` of infection, with the `error` of sampling and of the step together.

    Infection grows with probability one if it is positive, and else dies out. `without_noise` is
    the rate of the equations alone.
    """

    value: float
    error: float
    without_noise: float
    warnings: tuple[Notice, ...] = ()


class _Linearised(NamedTuple):
    """The uninfected beside the linearised infected, whose rows of the state hold v."""

    system: System
    sizes: Float[Array, " state"]

    def _applied(self, function: Callable[[Array], Array], z: Array) -> Array:
        is_infected = self.system.structure.is_infected
        v = jnp.where(is_infected, z * self.sizes, 0.0)
        few = NEARLY_NONE * (jnp.abs(v) + 1e-9 * self.sizes)
        value, slope = jax.jvp(function, (jnp.where(is_infected, few, z),), (v,))
        return jnp.where(is_infected, slope.T / self.sizes, value.T).T

    def drift(self, t: Array, z: Array) -> Array:
        return self._applied(lambda y: right_side(self.system.model, t, y), z)

    def diffusion(self, t: Array, z: Array) -> Array:
        return self._applied(lambda y: diffusion_matrix(scope(self.system.model, t, y)), z)

    def normalised(self, z: Array) -> Array:
        """Bring v to length 1, and a population that grows back to its initial size."""
        is_infected = self.system.structure.is_infected
        v = jnp.where(is_infected, z, 0.0)
        return v / jnp.sqrt((v * v).sum()) + self.system.rescaled(
            z - v, jnp.asarray(self.system.initial)
        )

    def growth(self, t: Array, z: Array, noise: Array) -> Float[Array, ""]:
        is_infected = self.system.structure.is_infected
        u = jnp.where(is_infected, z, 0.0)
        moves = jnp.where(is_infected[:, None], noise * self.diffusion(t, z), 0.0)
        along = (u[:, None] * moves).sum(0)
        return (u * self.drift(t, z)).sum() + (moves**2).sum() / 2 - (along**2).sum()


@program(Effort.LOW)
def _at_the_start(model: Model, state: Array, z: Array) -> tuple[Array, Array, Array, Array]:
    """Return a step, the Jacobian, the first state, and whether the noise is linear in v."""
    from hbvjax.solve.stochastic.sde import suitable_step  # diffrax is slow to import

    system, t = system_of(model), jnp.asarray(model.span[0], float)
    own, infected = _Linearised(system, jnp.asarray(system.scales(state))), system.infected

    def noise(values: Array) -> Array:
        return diffusion_matrix(scope(model, t, state.at[infected].set(values)))[infected].T.ravel()

    none = jnp.zeros(len(infected))
    is_linear = (
        limiting_jacobian(noise, none, own.sizes[infected]).exists.all() & ~noise(none).any()
    )
    z = own.normalised(z)
    step = suitable_step(own.drift, own.diffusion, t, z, 0.0)
    return step, jax.jacfwd(own.drift, 1)(t, z), z, is_linear


class _Path(NamedTuple):
    z: Float[Array, "paths state"]
    key: UInt32[Array, "paths 2"]
    step: Float[Array, " paths"]
    noise: Float[Array, " paths"]  # 1, or 0 for a path without


@program(Effort.FULL, split=Split((2,), CPU_TILE))
def _block(model: Model, state: Array, paths: _Path, first: Array) -> tuple[Array, Array]:
    """Take a block of steps, and return each path's state and its mean growth over them."""
    from hbvjax.solve.stochastic.sde import solver_step

    system = system_of(model)
    own = _Linearised(system, jnp.asarray(system.scales(state)))

    def stepped(path: _Path, number: Array) -> tuple[Array, Array]:
        def diffusion(t: Array, z: Array) -> Array:
            return path.noise * own.diffusion(t, z)

        t, stream = model.span[0] + number * path.step, Stream(path.key, number)
        z = own.normalised(solver_step(None, own.drift, diffusion, t, path.step, path.z, stream))
        return z, own.growth(t + path.step, z, path.noise)

    def one_tile(paths: _Path) -> tuple[Array, Array]:
        paths, count = jax.tree.map(jnp.transpose, paths), len(paths.step)

        def iteration(number: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            now = paths._replace(z=carried[0])
            z, growth = over_members(lambda one: stepped(one, first + number), count, now)
            return z, carried[1] + growth

        z, total = jax.lax.fori_loop(0, _BLOCK, iteration, (paths.z, jnp.zeros(count)))
        return z.T, total / _BLOCK

    return spread(one_tile, paths, hardware().tile_size(len(paths.step)))


def _means(
    model: Model, state: np.ndarray, paths: _Path, settling: int, counted: int
) -> Float[np.ndarray, " paths"]:
    each = list[np.ndarray]()
    for block in range(settling + counted):
        z, mean = jax.device_get(_block(model, state, paths, np.int64(block * _BLOCK)))
        if not np.isfinite(mean).all():
            raise ComputationError(
                "Without infection, the noise takes the uninfected where the rates are no numbers. "
                "Make each noise vanish with its compartment."
            )
        paths, each = paths._replace(z=z), [*each, mean]
    return np.mean(each[settling:], axis=0)


def growth_at(model: Model, found: Threshold, seed: PRNGKeyArray | int = 0) -> GrowthExponent:
    require_ode(model, "The growth exponent")
    if Events(model).all:
        raise InputError("The growth exponent takes no events. Hold the model at one time.")
    system, state = system_of(model, np), np.asarray(found.state)
    is_infected = system.structure.is_infected
    state = np.where(np.isfinite(state), state, 0.0)
    step, jacobian, z, is_linear = jax.device_get(_at_the_start(model, state, state + is_infected))
    if not is_linear:
        raise InputError(
            "The noise of the infected is not proportional to them, so they have no growth rate. "
            'Write it as in I = "sigma*I".'
        )
    coupled = np.ix_(*[system.structure.is_coupled] * 2)
    roots, of_infection = (
        np.linalg.eigvals(one).real
        for one in (jacobian[coupled], jacobian[np.ix_(is_infected, is_infected)])
    )
    # The direction of v settles at the gaps below the leading root, and the uninfected at theirs.
    others = np.abs(np.delete(roots, np.abs(roots - of_infection.max()).argmin()))
    speeds = np.concatenate([others, of_infection.max() - of_infection])
    slowest = speeds[speeds > 1e-9 * np.abs(roots).max()].min(initial=np.inf)
    step = min(step, model.span[1] - model.span[0])
    if is_periodic(model):  # so that each block holds whole periods, or each period whole blocks
        period = float(period_of(model))
        step = period / 2 ** np.ceil(np.log2(max(period / step, _STEPS_IN_A_PERIOD)))
        slowest = min(slowest, _SETTLING / period)
    needed = 2 ** np.ceil(np.log2(max(_SETTLING / slowest / step / _BLOCK, 1)))
    settling = int(min(needed, _MOST_BLOCKS))

    def estimate(parts: int) -> tuple[float, float, float]:
        keys = np.asarray(keys_from(as_key(seed), numbers := np.arange(_PATHS), parts)).T
        own = np.tile(z, (_PATHS, 1)), keys, np.full(_PATHS, step / parts), 1.0 * (numbers > 0)
        paths = _Path(*jax.device_put(own))
        without, *means = _means(
            model, state, paths, parts * settling, parts * max(settling, _FEWEST_BLOCKS)
        )
        return float(np.mean(means)), float(np.var(means, ddof=1) / len(means)), float(without)

    (coarse, coarse_variance, _), (value, variance, without) = estimate(1), estimate(2)
    of_the_step = max((value - coarse) ** 2 - variance - coarse_variance, 0.0)
    text = (
        f"The slowest rate, {slowest:.2g}, is too slow against the step, {step:.2g}, for the paths "
        "to settle. The growth exponent may be off by more than its error."
    )
    notes = (Notice(Code.NOT_CONVERGED, text),) if needed > settling else ()
    return GrowthExponent(value, float(np.sqrt(variance + of_the_step)), without, notes)


@eager()
def growth_exponent(model: Model, *, seed: PRNGKeyArray | int = 0) -> GrowthExponent:
    """Return the almost-sure growth rate of infection at the disease-free state, under noise.

    Args:
        model: A model with noise that has an R0. It may be periodic, but has no events.
        seed: A seed or a JAX key.

    Returns:
        The `value` with its `error`, and the rate `without_noise`.
    """
    if not has_noise(model):
        raise InputError("The model has no noise. Its growth rate is the leading eigenvalue.")
    result = growth_at(model, checked_threshold(model), seed)
    warn(result.warnings)
    return result
