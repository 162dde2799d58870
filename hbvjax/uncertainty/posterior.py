"""The posterior, by blackjax's No-U-Turn Sampler."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hbvjax.common.errors import InputError, listing, require_count, require_known
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.fitting.problem import FitProblem
from hbvjax.fitting.result import Fit, noise_assumption
from hbvjax.fitting.running import as_key
from hbvjax.solve.tiling import spread

from .draws import Draws, with_r0

LogDensity = Callable[[Array], Array]

_BLOCK = 100
_NOISE_PRIOR_WIDTH = 2.5


def _blackjax() -> Any:
    try:
        import blackjax
    except ImportError:
        raise InputError("NUTS needs blackjax. Install hbvjax with its `bayes` extra.") from None
    return blackjax


def _inside(problem: FitProblem, position: Any) -> Array:
    unit = jax.nn.sigmoid(position[..., : len(problem.lower)])
    return problem.lower + unit * (problem.upper - problem.lower)


def _log_density(
    problem: FitProblem, priors: Mapping[str, LogDensity], centre: np.ndarray, position: Array
) -> Array:
    """A position is the logits of the parameters, then the logarithms of the estimated noise."""
    logits, log_noise = jnp.split(position, [len(problem.lower)])
    point = _inside(problem, position)
    measured = problem._measure(point[None], False)
    mean, data, noise = problem._given(measured.fitted[0], None)
    if len(centre):
        estimated = np.flatnonzero(np.isnan(problem._fixed_noise[:, 0]))
        noise = noise.at[estimated, 0].set(jnp.exp(log_noise))
    density = -jnp.sum(data.weights * problem._family.terms(mean, data, noise))
    density -= jnp.square(jnp.minimum(measured.slack, 0)).sum()
    density -= 0.5 * jnp.square((log_noise - centre) / _NOISE_PRIOR_WIDTH).sum()
    density += jnp.sum(jax.nn.log_sigmoid(logits) + jax.nn.log_sigmoid(-logits))
    values = problem._values(point)
    for name, prior in priors.items():
        density += prior(values[name]) + (jnp.log(values[name]) if problem.free[name].log else 0.0)
    return jnp.where(measured.ok[0], density, -jnp.inf)


def _for_each_chain(function: Callable[..., Any]) -> Any:
    def one(tile: Any) -> Any:
        result = function(*jax.tree.map(lambda array: array[0], tile))
        return jax.tree.map(lambda array: jnp.asarray(array)[None], result)

    return jax.jit(lambda *arguments: spread(one, arguments, 1))


def _diagnosed(fit: Fit, values: dict[str, np.ndarray], divergent: np.ndarray, note: str) -> Draws:
    diagnostics = _blackjax().diagnostics
    stacked = np.stack(list(values.values()), axis=-1)
    half = stacked.shape[1] // 2
    split = np.concatenate([stacked[:, :half], stacked[:, half : 2 * half]])
    r_hat, size = (
        dict(zip(values, np.atleast_1d(jax.jit(measure)(split)).tolist(), strict=True))
        for measure in (diagnostics.potential_scale_reduction, diagnostics.effective_sample_size)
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

    `priors` maps free parameters to log-densities, which are cut off at the bounds. The default is
    uniform, or log-uniform on a log scale. Estimated noise has a wide log-normal prior.
    `progress` receives the draws finished so far, and their share of the whole.
    """
    blackjax, problem, priors = _blackjax(), fit.problem, priors or {}
    for name, count, least in (("draws", draws, 8), ("warmup", warmup, 20), ("chains", chains, 1)):
        require_count(name, count, least)
    for name in priors:
        require_known(name, problem.free, "free parameter")
    given = f" Priors given for: {listing(priors)}." if priors else ""
    note = f"{noise_assumption(fit)}{given} Other priors are uniform on each parameter's scale."
    noisy = [column for column in fit.noise if column not in problem.settings["noise"]]
    noisy = noisy if problem._family.is_likelihood else noisy[:1]
    centre = np.log([fit.noise[column] for column in noisy])
    density = functools.partial(_log_density, problem, priors, centre)

    def adapt(key: Array, position: Array) -> Any:
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, density, is_mass_matrix_diagonal=False, target_acceptance_rate=0.9
        )
        (state, tuned), _ = adaptation.run(key, position, warmup)
        return state, tuned["step_size"], tuned["inverse_mass_matrix"]

    def advance(key: Array, state: Any, step_size: Array, mass: Array) -> Any:
        def step(state: Any, key: Array) -> Any:
            state, info = blackjax.nuts(density, step_size, mass).step(key, state)
            return state, (state.position, info.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(key, min(_BLOCK, draws)))

    def keys(block: int) -> np.ndarray:
        return np.asarray(jax.random.split(jax.random.fold_in(as_key(seed), block), chains))

    unit = (problem._point(fit.parameters) - problem.lower) / (problem.upper - problem.lower)
    unit = np.clip(unit, 1e-6, 1 - 1e-3)
    start = np.append(np.log(unit / (1 - unit)), centre)
    starts = start + 0.1 * np.random.default_rng(seed).normal(size=(chains, len(start)))
    state, *tuned = _for_each_chain(adapt)(keys(0), starts)
    run, blocks = _for_each_chain(advance), []
    for done in range(0, draws, _BLOCK):
        state, (positions, divergent) = jax.device_get(run(keys(done + 1), state, *tuned))
        values = with_r0(fit, problem._values(np.asarray(_inside(problem, positions))))
        for place, column in enumerate(noisy, start=len(unit)):
            values[f"{problem._family.noise_name}[{column}]"] = np.exp(positions[..., place])
        blocks.append((values, divergent))
        values = {name: np.hstack([v[name] for v, _ in blocks])[:, :draws] for name in values}
        divergent = np.hstack([flags for _, flags in blocks])[:, :draws]
        if progress:
            caution = Notice(Code.NOT_DIAGNOSED, "Not yet diagnosed.")
            partial = Draws(fit, "nuts", values, note, (caution,), divergent=divergent)
            progress(partial, min(1.0, (done + _BLOCK) / draws))
    result = _diagnosed(fit, values, divergent, note)
    warn(result.warnings)
    return result
