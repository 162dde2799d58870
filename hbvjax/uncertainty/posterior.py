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
from hbvjax.fitting.priors import prior_of
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.result import Fit, doubts_about_noise, noise_assumption, optimal_points
from hbvjax.runtime.closures import closure_converted
from hbvjax.runtime.progress import with_bar
from hbvjax.solve.tiling import spread_singly

from .draws import Draws, with_r0

LogDensity: TypeAlias = Callable[[Array], Array]
Result = TypeVar("Result")

_BLOCK = 100
_NOISE_PRIOR_WIDTH = 2.5
_RULED_OUT = 6.0  # in log-density, by the priors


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


def _diagnostics(values: Mapping[str, np.ndarray]) -> tuple[dict[str, float], dict[str, float]]:
    diagnostics = _blackjax().diagnostics
    stacked = np.stack(list(values.values()), axis=-1)
    # Both are rank-normalised over split chains (Vehtari et al., 2021), so heavy tails and chains
    # that differ only in spread do not pass for convergence.
    r_hat, size = (
        dict(zip(values, np.atleast_1d(jax.jit(measure)(stacked)).tolist(), strict=True))
        for measure in (diagnostics.rhat, diagnostics.ess_bulk)
    )
    return r_hat, size


def _unmixed(r_hat: Mapping[str, float], size: Mapping[str, float]) -> list[str]:
    return [name for name in r_hat if not (r_hat[name] <= 1.05 and size[name] >= 100)]


def _on_optima(fit: Fit, groups: list[dict[str, np.ndarray]]) -> Notice:
    def ranges(values: Mapping[str, np.ndarray]) -> str:
        ends = {name: np.quantile(values[name], [0.025, 0.975]) for name in fit.parameters}
        return listing(f"{name} {low:.4g} to {high:.4g}" for name, (low, high) in ends.items())

    text = (
        f"The chains stay at {len(groups)} separate optima: {'; and '.join(map(ranges, groups))}. "
        "Each interval spans them all, and R-hat is large for that reason. The draws do not tell "
        "which is the more likely. Choose between them with a prior or narrower bounds."
    )
    return Notice(Code.OTHER_OPTIMA, text)


def diagnosed(
    fit: Fit,
    values: dict[str, np.ndarray],
    divergent: np.ndarray,
    note: str,
    optimum: np.ndarray | None = None,
) -> Draws:
    """Chains from different optima that have not met are judged optimum by optimum."""
    r_hat, size = _diagnostics(values)
    unmixed, notes = _unmixed(r_hat, size), doubts_about_noise(fit)
    optimum = optimum if unmixed else None
    if optimum is not None:
        groups = [{n: v[optimum == one] for n, v in values.items()} for one in np.unique(optimum)]
        unmixed = list({name: 0 for group in groups for name in _unmixed(*_diagnostics(group))})
        notes.append(_on_optima(fit, groups))
    if divergent.any():
        notes.append(Notice(Code.DIVERGENCES, f"NUTS had {divergent.sum()} divergent transitions."))
    if unmixed:
        text = (
            f"NUTS did not converge (R-hat over 1.05, or under 100 effective draws) for: "
            f"{listing(unmixed)}. Draw more, or fix parameters that the data do not determine."
        )
        notes.append(Notice(Code.NOT_CONVERGED, text))
    return Draws(fit, "nuts", values, note, tuple(notes), r_hat, size, divergent, optimum)


def _starting_logits(fit: Fit, priors: Mapping[str, LogDensity]) -> np.ndarray:
    """Those of each optimum that these further priors do not rule out, from the likeliest."""
    objective = objective_of(fit.problem)
    optima = [fit.parameters, *(other.parameters for other in fit.other_optima)]
    heights = -np.array([0.0, *(other.rise for other in fit.other_optima)])
    if fit.other_optima:
        heights += [
            sum(float(prior(jnp.asarray(own[n]))) for n, prior in priors.items()) for own in optima
        ]
    kept = [
        i
        for i in np.argsort(-heights, kind="stable")
        if not heights[i] < heights.max() - _RULED_OUT
    ]
    points = optimal_points(fit)[kept]
    unit = np.clip((points - objective.lower) / (objective.upper - objective.lower), 1e-6, 1 - 1e-3)
    return np.log(unit / (1 - unit))


@with_bar("Sampling")
def nuts(
    fit: Fit,
    *,
    priors: Mapping[str, LogDensity | str] | None = None,
    draws: int = 1000,
    warmup: int = 500,
    chains: int = 4,
    seed: int = 0,
    progress: Callable[[Draws, float], None] | None = None,
) -> Draws:
    """Sample the posterior, with chains that start at each of the fit's optima in turn.

    Needs the `bayes` extra. Noise that the fit estimated has a wide log-normal prior.

    Args:
        fit: A fit under any loss but the integral.
        priors: Log-densities by free parameter, or texts as for `Free`, in place of the problem's
            own. Each is cut off at the bounds. With neither, it is uniform on its scale.
        draws: The draws kept from each chain.
        warmup: The steps in which each chain first tunes itself.
        chains: The number of chains. There is at least one for each optimum.
        seed: The same one gives the same draws.
        progress: Called with the draws finished so far, and their share of the whole.

    Returns:
        The draws, with `r_hat`, `effective_size` and `divergent`.
    """
    blackjax = _blackjax()
    objective = objective_of(fit.problem)
    further = {
        n: prior_of(p).per_unit if isinstance(p, str) else p for n, p in (priors or {}).items()
    }
    every = {name: one.per_unit for name, one in objective.settings.priors.items()} | further
    for name, count, least in (("draws", draws, 8), ("warmup", warmup, 20), ("chains", chains, 1)):
        require_count(name, count, least)
    for name in further:
        require_known(name, objective.free, "free parameter")
    given = f" Priors given for: {listing(further)}." if further else ""
    note = f"{noise_assumption(fit)}{given} Other priors are uniform on each parameter's scale."
    noisy = [column for column in fit.noise if column not in objective.settings.fixed_noise]
    noisy = (
        noisy
        if objective.family.is_likelihood and not objective.settings.shares_noise
        else noisy[:1]
    )
    centre = np.log([fit.noise[column] for column in noisy])
    logits = _starting_logits(fit, further)
    chains = max(chains, len(logits))
    density = functools.partial(_log_density, closure_converted(objective), every, centre)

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

    homes = np.arange(chains) % len(logits)
    optimum = homes if len(logits) > 1 else None
    starts = np.column_stack([logits[homes], np.tile(centre, (chains, 1))])
    starts += 0.1 * np.random.default_rng(seed).normal(size=starts.shape)
    running = jax.device_get(_for_each_chain(adapt)(keys(0), starts))
    run = _for_each_chain(advance)
    blocks = []
    for done in range(0, draws, _BLOCK):
        running, (positions, divergent) = jax.device_get(run(keys(done + 1), running))
        values = with_r0(fit, objective.values_at(np.asarray(_inside(objective, positions))))
        for place, column in enumerate(noisy, start=logits.shape[1]):
            values[f"{objective.family.noise_name}[{column}]"] = np.exp(positions[..., place])
        blocks.append((values, divergent))
        values = {name: np.hstack([v[name] for v, _ in blocks])[:, :draws] for name in values}
        divergent = np.hstack([flags for _, flags in blocks])[:, :draws]
        if progress:
            caution = Notice(Code.NOT_DIAGNOSED, "Not yet diagnosed.")
            partial = Draws(
                fit, "nuts", values, note, (caution,), divergent=divergent, optimum=optimum
            )
            progress(partial, min(1.0, (done + _BLOCK) / draws))
    result = diagnosed(fit, values, divergent, note, optimum)
    warn(result.warnings)
    return result
