"""The posterior, by blackjax's No-U-Turn Sampler."""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import InputError, listing, require_count, require_known
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.fitting.objective import FitObjective
from hbvjax.fitting.optimisers.method import as_key
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.result import Fit, noise_assumption
from hbvjax.solve.tiling import spread_singly

from .draws import Draws, with_r0

LogDensity: TypeAlias = Callable[[Array], Array]
Result = TypeVar("Result")

_BLOCK = 100
_NOISE_PRIOR_WIDTH = 2.5


def _blackjax() -> ModuleType:
    try:
        import blackjax
    except ImportError:
        raise InputError("NUTS needs blackjax. Install hbvjax with its `bayes` extra.") from None
    return blackjax


def _inside(objective: FitObjective, position: AnyArray) -> Array:
    unit = jax.nn.sigmoid(position[..., : len(objective.lower)])
    return objective.lower + unit * (objective.upper - objective.lower)


def _log_density(
    objective: FitObjective, priors: Mapping[str, LogDensity], centre: np.ndarray, position: Array
) -> Array:
    """A position is the logits of the parameters, then the logarithms of the estimated noise."""
    logits, log_noise = jnp.split(position, [len(objective.lower)])
    point = _inside(objective, position)
    measured = objective.measure(point[None], False)
    mean, data, noise = objective.loss_arguments(measured.fitted[0])
    if len(centre):
        estimated = np.flatnonzero(np.isnan(objective.fixed_noise[:, 0]))
        noise = jnp.asarray(noise).at[estimated, 0].set(jnp.exp(log_noise))
    density = -jnp.sum(data.weights * objective.family.terms(mean, data, noise))
    density -= jnp.square(jnp.minimum(measured.slack, 0)).sum()
    density -= 0.5 * jnp.square((log_noise - centre) / _NOISE_PRIOR_WIDTH).sum()
    density += jnp.sum(jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits))
    values = objective.values_at(point)
    for name, prior in priors.items():
        density += prior(values[name]) + (
            jnp.log(values[name]) if objective.free[name].log else 0.0
        )
    return jnp.where(measured.ok[0], density, -jnp.inf)


class _Chain(NamedTuple):
    state: PyTree  # blackjax's
    step_size: Float[Array, ""]
    inverse_mass: Float[Array, "position position"]


def _for_each_chain(function: Callable[..., Result]) -> Callable[..., Result]:
    return jax.jit(lambda *arguments: spread_singly(lambda own: function(*own), arguments))


def diagnosed(fit: Fit, values: dict[str, np.ndarray], divergent: np.ndarray, note: str) -> Draws:
    diagnostics = _blackjax().diagnostics
    stacked = np.stack(list(values.values()), axis=-1)
    # Both are rank-normalised over split chains (Vehtari et al., 2021), so heavy tails and chains
    # that differ only in spread do not pass for convergence.
    r_hat, size = (
        dict(zip(values, np.atleast_1d(jax.jit(measure)(stacked)).tolist(), strict=True))
        for measure in (diagnostics.rhat, diagnostics.ess_bulk)
    )
    unmixed = [name for name in values if not (r_hat[name] <= 1.05 and size[name] >= 100)]
    notes = []
    if divergent.any():
        notes.append(Notice(Code.DIVERGENCES, f"NUTS had {divergent.sum()} divergent transitions."))
    if unmixed:
        text = (
            f"NUTS did not converge (R-hat over 1.05, or under 100 effective draws) for: "
            f"{listing(unmixed)}. Draw more, or fix parameters that the data do not determine."
        )
        notes.append(Notice(Code.NOT_CONVERGED, text))
    return Draws(fit, "nuts", values, note, tuple(notes), r_hat, size, divergent)


def nuts(
    fit: Fit,
    *,
    priors: Mapping[str, LogDensity] | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    seed: int = 0,
    progress: Callable[[Draws, float], None] | None = None,
) -> Draws:
    """Sample the posterior, starting near the fit.

    Needs the `bayes` extra. Noise that the fit estimated has a wide log-normal prior.

    Args:
        fit: A fit under any loss but the integral.
        priors: Log-densities by free parameter, which are cut off at the bounds. The default is
            uniform, or log-uniform on a log scale.
        draws: The draws kept from each chain.
        warmup: The steps in which each chain first tunes itself.
        chains: The number of chains.
        seed: The same one gives the same draws.
        progress: Called with the draws finished so far, and their share of the whole.

    Returns:
        The draws, with `r_hat`, `effective_size` and `divergent`.
    """
    blackjax = _blackjax()
    objective = objective_of(fit.problem)
    priors = priors or {}
    for name, count, least in (("draws", draws, 8), ("warmup", warmup, 20), ("chains", chains, 1)):
        require_count(name, count, least)
    for name in priors:
        require_known(name, objective.free, "free parameter")
    given = f" Priors given for: {listing(priors)}." if priors else ""
    note = f"{noise_assumption(fit)}{given} Other priors are uniform on each parameter's scale."
    noisy = [column for column in fit.noise if column not in objective.settings.fixed_noise]
    noisy = noisy if objective.family.is_likelihood else noisy[:1]
    centre = np.log([fit.noise[column] for column in noisy])
    density = functools.partial(_log_density, objective, priors, centre)

    def adapt(key: Array, position: Array) -> _Chain:
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, density, is_mass_matrix_diagonal=False, target_acceptance_rate=0.9
        )
        (state, tuned), _ = adaptation.run(key, position, warmup)
        return _Chain(state, tuned["step_size"], tuned["inverse_mass_matrix"])

    def advance(key: Array, chain: _Chain) -> tuple[_Chain, tuple[Array, Array]]:
        """One block of draws: their positions, and whether each diverged."""
        sampler = blackjax.nuts(density, chain.step_size, chain.inverse_mass)

        def step(state: PyTree, key: Array) -> tuple[PyTree, tuple[Array, Array]]:
            state, info = sampler.step(key, state)
            return state, (state.position, info.is_divergent)

        state, drawn = jax.lax.scan(step, chain.state, jax.random.split(key, min(_BLOCK, draws)))
        return chain._replace(state=state), drawn

    def keys(block: int) -> np.ndarray:
        return np.asarray(jax.random.split(jax.random.fold_in(as_key(seed), block), chains))

    unit = (objective.point_of(fit.parameters) - objective.lower) / (
        objective.upper - objective.lower
    )
    unit = np.clip(unit, 1e-6, 1 - 1e-3)
    start = np.append(np.log(unit / (1 - unit)), centre)
    starts = start + 0.1 * np.random.default_rng(seed).normal(size=(chains, len(start)))
    running = jax.device_get(_for_each_chain(adapt)(keys(0), starts))
    run = _for_each_chain(advance)
    blocks = []
    for done in range(0, draws, _BLOCK):
        running, (positions, divergent) = jax.device_get(run(keys(done + 1), running))
        values = with_r0(fit, objective.values_at(np.asarray(_inside(objective, positions))))
        for place, column in enumerate(noisy, start=len(unit)):
            values[f"{objective.family.noise_name}[{column}]"] = np.exp(positions[..., place])
        blocks.append((values, divergent))
        values = {name: np.hstack([v[name] for v, _ in blocks])[:, :draws] for name in values}
        divergent = np.hstack([flags for _, flags in blocks])[:, :draws]
        if progress:
            caution = Notice(Code.NOT_DIAGNOSED, "Not yet diagnosed.")
            partial = Draws(fit, "nuts", values, note, (caution,), divergent=divergent)
            progress(partial, min(1.0, (done + _BLOCK) / draws))
    result = diagnosed(fit, values, divergent, note)
    warn(result.warnings)
    return result
