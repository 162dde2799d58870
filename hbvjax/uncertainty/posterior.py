"""The posterior, by blackjax's No-U-Turn Sampler."""

import itertools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from hbvjax.common.arrays import as_key
from hbvjax.common.errors import InputError, listing, require_count, require_known
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.fitting.assessment.result import (
    Fit,
    noise_assumption,
    noise_name,
    noise_warnings,
    optimal_points,
)
from hbvjax.fitting.objective.density import log_density, to_constrained, to_unconstrained
from hbvjax.fitting.objective.fit_objective import FitObjective
from hbvjax.fitting.problem import objective_of
from hbvjax.fitting.settings.checked import require_no_process
from hbvjax.fitting.settings.priors import prior_of
from hbvjax.runtime.closures import static_function
from hbvjax.runtime.eager import eager
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import Split, program
from hbvjax.runtime.progress import with_bar
from hbvjax.solve.tiling import spread_singly

from .draws import Draws, with_r0
from .population.hierarchical import PRIOR_WIDTH, HierarchicalPosterior, hierarchical_posterior

LogDensity: TypeAlias = Callable[[Array], Array]

_BLOCK = 100
_MOST_R_HAT = 1.01
_LEAST_SIZE = 100  # for each chain
_INSIDE = 1e-6  # of the box
_RULED_OUT = 6.0  # in log-density, by the priors


def _blackjax() -> ModuleType:
    try:
        import blackjax
    except ImportError:
        raise InputError("NUTS needs blackjax. Install hbvjax with its `bayes` extra.") from None
    return blackjax


class _Posterior(eqx.Module):
    """The log posterior, of the problem's position and then each log level of noise."""

    objective: FitObjective
    priors: tuple[tuple[str, LogDensity], ...] = eqx.field(static=True)
    centre: Float[np.ndarray, " levels"]  # of the prior of those logarithms
    has_dense_mass: ClassVar[bool] = True

    def __call__(self, position: Array) -> Array:
        objective = self.objective
        own, log_noise = jnp.split(position, [len(objective.lower)])
        noise = jnp.full(objective.fixed_noise.shape, jnp.nan)
        for rows, level in zip(objective.settings.estimated_noise, log_noise, strict=True):
            noise = noise.at[np.array(rows)].set(jnp.exp(level))
        measured = objective.measure(to_constrained(objective, own)[None], False)
        density = log_density(objective, own, measured, noise, dict(self.priors))
        return density - 0.5 * jnp.square((log_noise - self.centre) / PRIOR_WIDTH).sum()

    def values(self, fit: Fit, positions: np.ndarray) -> dict[str, np.ndarray]:
        """Name the free parameters and the levels of noise."""
        objective, settings = self.objective, self.objective.settings
        own, levels = np.split(positions, [len(objective.lower)], axis=-1)
        names = (noise_name(settings.series[rows[0]]) for rows in settings.estimated_noise)
        found = objective.values_at(np.asarray(to_constrained(objective, own)))
        return found | dict(zip(names, np.unstack(np.exp(levels), axis=-1), strict=True))


_Target: TypeAlias = _Posterior | HierarchicalPosterior


class _SamplerState(NamedTuple):
    state: PyTree  # blackjax's
    step_size: Float[Array, ""]
    inverse_mass: Float[Array, "position position"]


@program(Effort.FULL, static=(1,), split=Split((2, 3)))
def _adapted(posterior: _Target, warmup: int, keys: Array, starts: Array) -> _SamplerState:
    """Return each chain, after it has tuned itself."""
    blackjax = _blackjax()

    def adapt(key: Array, position: Array) -> _SamplerState:
        adaptation = blackjax.window_adaptation(
            blackjax.nuts,
            posterior.__call__,
            is_mass_matrix_diagonal=not posterior.has_dense_mass,
            target_acceptance_rate=0.9,
        )
        (state, tuned), _ = adaptation.run(key, position, warmup)
        return _SamplerState(state, tuned["step_size"], tuned["inverse_mass_matrix"])

    return spread_singly(lambda own: adapt(*own), (keys, starts))


@program(Effort.FULL, static=(1,), split=Split((2, 3)))
def _advanced(
    posterior: _Target, draws: int, keys: Array, chains: _SamplerState
) -> tuple[_SamplerState, tuple[Array, Array]]:
    """Return one block of draws from each chain: their positions, and whether each diverged."""

    def advance(key: Array, chain: _SamplerState) -> tuple[_SamplerState, tuple[Array, Array]]:
        sampler = _blackjax().nuts(posterior.__call__, chain.step_size, chain.inverse_mass)

        def step(state: PyTree, key: Array) -> tuple[PyTree, tuple[Array, Array]]:
            state, info = sampler.step(key, state)
            return state, (state.position, info.is_divergent)

        state, drawn = jax.lax.scan(step, chain.state, jax.random.split(key, draws))
        return chain._replace(state=state), drawn

    return spread_singly(lambda own: advance(*own), (keys, chains))


@program(Effort.LOW)
def _r_hat_and_sizes(draws: Float[Array, "chains draws quantities"]) -> tuple[Array, ...]:
    diagnostics = _blackjax().diagnostics
    return diagnostics.rhat(draws), diagnostics.ess_bulk(draws), diagnostics.ess_tail(draws)


class _Diagnostics(NamedTuple):
    """R-hat and the effective sizes by name, as in Vehtari et al. (2021).

    They are rank-normalised over split chains, so heavy tails and chains that differ only in spread
    do not pass for convergence.
    """

    r_hat: dict[str, float]
    bulk: dict[str, float]
    tail: dict[str, float]
    unmixed: list[str]


def _diagnostics(values: Mapping[str, np.ndarray]) -> _Diagnostics:
    stacked = np.stack(list(values.values()), axis=-1)
    r_hat, bulk, tail = map(np.atleast_1d, _r_hat_and_sizes(stacked))
    has_mixed = (r_hat < _MOST_R_HAT) & (np.minimum(bulk, tail) >= _LEAST_SIZE * len(stacked))
    is_constant = np.ptp(stacked, axis=(0, 1)) == 0
    if not is_constant.all():  # such as R0, if no free parameter enters it
        has_mixed |= is_constant
    first, second, third = (dict(zip(values, a.tolist(), strict=True)) for a in (r_hat, bulk, tail))
    return _Diagnostics(first, second, third, list(itertools.compress(values, ~has_mixed)))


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
    """Add R-hat and the effective sizes, judging chains at separate optima apart."""
    r_hat, bulk, tail, unmixed = _diagnostics(values)
    notes = noise_warnings(fit)
    optimum = optimum if unmixed else None
    if optimum is not None:
        groups = [{n: v[optimum == one] for n, v in values.items()} for one in np.unique(optimum)]
        unmixed = list({name: 0 for group in groups for name in _diagnostics(group).unmixed})
        notes.append(_on_optima(fit, groups))
    if divergent.any():
        notes.append(Notice(Code.DIVERGENCES, f"NUTS had {divergent.sum()} divergent transitions."))
    if unmixed:
        text = (
            f"NUTS did not converge for: {listing(unmixed)}. R-hat must be under {_MOST_R_HAT}, "
            f"with {_LEAST_SIZE} effective draws for each chain in the bulk and in the tails. "
            "Draw more, or fix parameters that the data do not determine."
        )
        notes.append(Notice(Code.NOT_CONVERGED, text))
    return Draws(fit, "nuts", values, note, tuple(notes), r_hat, bulk, divergent, optimum, tail)


def _starting_logits(fit: Fit, priors: Mapping[str, LogDensity]) -> np.ndarray:
    """Return each optimum that these priors do not rule out, unconstrained, likeliest first."""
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
    # An optimum on a lower bound starts a little inside it, on the scale of the search.
    inside = objective.lower + _INSIDE * (objective.upper - objective.lower)
    points = np.where(objective.is_unbounded, -np.inf, inside)
    values = objective.coordinates.values(np.maximum(optimal_points(fit)[kept], points))
    plain = objective.unscaled()
    return np.asarray(to_unconstrained(plain, plain.coordinates.points(values), most=1 - 1e-3))


def _target(fit: Fit, priors: Mapping[str, LogDensity]) -> tuple[_Target, np.ndarray]:
    """Return the posterior, and the position of each optimum in it."""
    objective, logits = objective_of(fit.problem).unscaled(), _starting_logits(fit, priors)
    traced = tuple((name, static_function(prior, 0.0)) for name, prior in priors.items())
    if fit.population:
        posterior, position = hierarchical_posterior(fit, traced, logits[0])
        return posterior, position[None]
    series = (objective.settings.series[rows[0]] for rows in objective.settings.estimated_noise)
    centre = np.log([fit.noise[one.column] for one in series])
    starts = np.column_stack([logits, np.tile(centre, (len(logits), 1))])
    return _Posterior(objective, traced, centre), starts


@eager("Use problem.log_density there")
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

    Needs the `bayes` extra. Noise that the fit estimated has a wide log-normal prior. With random
    effects, the population and all its patients are sampled together.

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
        The draws, with `r_hat`, `effective_size`, `tail_effective_size` and `divergent`.
    """
    require_no_process(
        objective_of(fit.problem).settings, "NUTS", "Use profile, or project the fit"
    )
    _blackjax()
    objective = objective_of(fit.problem).unscaled()
    further = {
        n: prior_of(p).per_unit if isinstance(p, str) else p for n, p in (priors or {}).items()
    }
    for name, count, least in (("draws", draws, 8), ("warmup", warmup, 20), ("chains", chains, 1)):
        require_count(name, count, least)
    for name in further:
        require_known(name, objective.free, "free parameter")
    improper = [n for n, box in objective.settings.free if box.upper == np.inf and not box.prior]
    if names := [
        name
        for name in improper
        if name not in further and name in fit.identifiability.undetermined
    ]:
        raise InputError(
            f"With no bounds and no prior, these have no posterior: {listing(names)}. Give each "
            'a prior, as in Free(prior="normal(0, 1)").'
        )
    given = f" Priors given for: {listing(further)}." if further else ""
    note = f"{noise_assumption(fit)}{given} Other priors are uniform on each parameter's scale."
    note += " Each sd has a wide half-normal prior." if fit.population else ""
    posterior, origins = _target(fit, further)
    chains = max(chains, len(origins))

    def keys(block: int) -> np.ndarray:
        return np.asarray(jax.random.split(jax.random.fold_in(as_key(seed), block), chains))

    optima = np.arange(chains) % len(origins)
    optimum = optima if len(origins) > 1 else None
    starts = origins[optima]
    starts += 0.1 * np.random.default_rng(seed).normal(size=starts.shape)
    running = jax.device_get(_adapted(posterior, warmup, keys(0), starts))
    blocks, length = [], min(_BLOCK, draws)
    for done in range(0, draws, _BLOCK):
        advanced = _advanced(posterior, length, keys(done + 1), running)
        running, (positions, divergent) = jax.device_get(advanced)
        values = with_r0(fit, posterior.values(fit, positions))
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
