"""Many stochastic runs of a model, and what they have in common."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from hbvjax.common.arrays import AnyArray, as_key, is_traced, is_tracing, item
from hbvjax.common.derivatives import not_differentiable, undefined_unless
from hbvjax.common.errors import ComputationError, InputError, listing, require_count
from hbvjax.common.notices import Code, ModelWarning, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.closures import with_quantities
from hbvjax.model.flows import ALL_INFECTIONS
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity
from hbvjax.runtime.closures import with_fields
from hbvjax.runtime.eager import TracedResult
from hbvjax.runtime.progress import with_bar
from hbvjax.solve.simulate import Outputs, checked_outputs, checked_times, simulate
from hbvjax.timing.timing import Timing

from .failures import FailureCounter
from .process import Process, Simulator, process_for, require_counts, simulator_for
from .runs import Paths, in_blocks, in_chunks, paths_of, with_step_chosen
from .summaries import LEVELS, Distribution, Summary, by_level, distribution_of, share_error

if TYPE_CHECKING:
    import diffrax

_VALUES_IN_A_CHUNK = 2**22
_FEWEST_IN_A_CHUNK, _MOST_IN_A_CHUNK = 256, 2**14
_MOST_VALUES = 250_000  # of one run
_MOST_KEPT = 10**8
_SIZES = 4096  # final sizes whose probabilities are kept apart

ByName = dict[str, np.ndarray]


@dataclass(frozen=True)
class Ensemble(Tabular):
    """The `mean`, `sd` and `quantiles[name][level]` of each output by time, over so many `runs`.

    Each has its standard error beside it. `extinct` is the share of runs with no infected, by time.
    `final_size` is the distribution of the number of infections by the last time, and `elimination`
    that of the time since which there have been no infected. These are None where the model has no
    infections, or no run is rid of them.

    `paths` has the first few runs, and `ode` the solution without chance, if that can be solved.
    `step` is that of a model with noise.
    """

    t: np.ndarray
    method: Simulator
    runs: int
    mean: ByName
    sd: ByName
    mean_error: ByName
    sd_error: ByName
    quantiles: dict[str, dict[float, np.ndarray]]
    quantile_errors: dict[str, dict[float, np.ndarray]]
    extinct: np.ndarray | None
    extinct_error: np.ndarray | None
    final_size: Distribution | None
    elimination: Distribution | None
    paths: ByName
    ode: ByName | None
    step: float | None
    time_unit: str
    warnings: tuple[Notice, ...]

    def to_frame(self) -> Frame:
        """Return a row for each output and time."""
        columns = {name: getattr(self, name) for name in ("mean", "mean_error", "sd", "sd_error")}
        for level in LEVELS:
            for ending, tables in (("", self.quantiles), ("_error", self.quantile_errors)):
                columns[f"{level:.1%}{ending}"] = {n: one[level] for n, one in tables.items()}
        columns |= {"ode": self.ode} if self.ode else {}
        rows = {
            "output": np.repeat(list(self.mean), len(self.t)),
            "t": np.tile(self.t, len(self.mean)),
        }
        return frame(
            rows | {name: np.concatenate([*one.values()]) for name, one in columns.items()}
        )


def _while_traced(
    model: Model,
    process: Process,
    key: AnyArray,
    runs: int,
    times: AnyArray,
    outputs: Mapping[str, Quantity],
    kept: int,
) -> TracedResult:
    """Simulate all the runs at once, since a trace has no chunks."""
    timing, quantities = Timing(model), tuple(outputs.values())
    process = with_step_chosen(model, process, runs, times, quantities)
    if process.simulator is not Simulator.NOISE:
        why = (
            "A jump process has no gradient along its path. Use extinction, or a model with noise."
        )
        model, times = not_differentiable((model, times), why)
    elif len(timing.events.triggered) or timing.has_unknown_switches:
        why = "With noise, no gradient follows a trigger or a switch whose time must be found."
        model, times = not_differentiable((model, times), why)
    else:
        process = with_fields(process, is_differentiable=True)
    found = paths_of(model, process, key, np.arange(runs, dtype=np.uint32), times, quantities)
    ok = ~found.ends.failure.any()
    values = jnp.where(ok, found.outputs, jnp.nan) + undefined_unless(ok, model)
    # Where all runs agree, as at the start, the root of the variance has no derivative.
    variance = values.var(0, ddof=1)
    sd = jnp.where(variance == 0, 0.0, jnp.sqrt(jnp.where(variance == 0, 1.0, variance)))

    def by_name(rows: AnyArray) -> dict[str, AnyArray]:
        return dict(zip(outputs, rows, strict=True))

    parts = {
        "t": times,
        "mean": by_name(values.mean(0)),
        "sd": by_name(sd),
        "paths": by_name(values[:kept].swapaxes(0, 1)),
        "extinct": jnp.where(ok, found.are_extinct.mean(0), jnp.nan) if model.infected else None,
        "ok": ok,
        "negative": found.ends.negative.any(1).mean(),
    }
    return TracedResult(parts, "simulate_stochastic")


def _without_chance(
    model: Model, times: np.ndarray, outputs: Mapping[str, Quantity]
) -> ByName | None:
    try:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            solved = simulate(model, times, outputs=outputs)
    except ComputationError:
        return None
    return {name: np.asarray(one) for name, one in solved.values.items()}


class _Gathered:
    """All that is kept of the runs so far."""

    def __init__(self, process: Process, kept: int):
        self.outputs, self.sizes, self.endings = Summary(), Summary(_SIZES), Summary()
        self.extinct, self.paths = np.zeros(1), list[np.ndarray]()
        self._infections = [name == ALL_INFECTIONS for name in process.counted]
        self._kept = kept

    def add(self, chunk: Paths) -> None:
        if chunk.ends.failure.any():
            chunk = item(chunk, np.flatnonzero(chunk.ends.failure == 0))
        outputs, eliminated = np.asarray(chunk.outputs), np.asarray(chunk.ends.eliminated)
        self.paths += list(outputs[: self._kept - len(self.paths)].copy())
        self.outputs.add(np.ascontiguousarray(outputs.reshape(-1, np.prod(outputs.shape[1:])).T))
        self.extinct = self.extinct + chunk.are_extinct.sum(0)
        self.endings.add(eliminated[None, eliminated < np.inf])
        if any(self._infections):
            self.sizes.add(np.asarray(chunk.ends.counts)[:, self._infections].T)


def _ensemble(
    model: Model,
    process: Process,
    times: np.ndarray,
    outputs: Mapping[str, Quantity],
    found: _Gathered,
    notes: list[Notice],
) -> Ensemble:
    def by_name(values: np.ndarray) -> ByName:
        return dict(
            zip(
                outputs,
                np.moveaxis(values.reshape(-1, len(outputs), len(times)), 1, 0),
                strict=True,
            )
        )

    runs = found.outputs.count
    moments = {key: item(by_name(one), 0) for key, one in found.outputs.moments().items()}
    quantiles, errors = (
        {n: by_level(one) for n, one in by_name(rows).items()} for rows in found.outputs.quantiles()
    )
    if undefined := [name for name in outputs if not np.isfinite(moments["mean"][name]).all()]:
        text = (
            f"Not a finite number in some runs, and so without a mean there: {listing(undefined)}."
        )
        notes = [*notes, Notice(Code.NOT_A_NUMBER, text)]
    extinct = found.extinct / runs if model.infected else None
    return Ensemble(
        t=times,
        method=process.simulator,
        runs=runs,
        **{key: {name: one[name] for name in outputs} for key, one in moments.items()},
        quantiles=quantiles,
        quantile_errors=errors,
        extinct=extinct,
        extinct_error=None if extinct is None else share_error(extinct, runs),
        final_size=distribution_of(found.sizes, runs),
        elimination=distribution_of(found.endings, runs) if model.infected else None,
        paths=by_name(np.array(found.paths)),
        ode=_without_chance(model, times, outputs),
        step=float(process.max_step) if process.simulator is Simulator.NOISE else None,
        time_unit=model.time_unit,
        warnings=tuple(notes),
    )


def _require_room(values_each: int, kept: int) -> None:
    if values_each > _MOST_VALUES or values_each * kept > _MOST_KEPT:
        raise InputError(
            f"A run has {values_each:,} values, and {kept:,} runs are kept whole. The limits are "
            f"{_MOST_VALUES:,} values, and {_MOST_KEPT:,} in all. Ask for fewer times or outputs."
        )


@with_bar("Simulating")
def simulate_stochastic(
    model: Model,
    times: ArrayLike | None = None,
    *,
    method: str | None = None,
    runs: int = 1000,
    seed: int | PRNGKeyArray = 0,
    outputs: Outputs | None = None,
    paths: int = 10,
    max_step: float | None = None,
    max_steps: int | None = None,
    solver: "diffrax.AbstractSolver | None" = None,
    progress: Callable[[int, float], None] | None = None,
) -> Ensemble:
    """Run the model many times with chance: as a jump process, or with its noise.

    If more than 2% of the runs fail, it raises `ComputationError`. Under `jit`, `vmap` or `grad` it
    gives `t`, `mean`, `sd`, `paths`, `extinct`, `ok` and the share of `negative` runs. Only a model
    with noise has gradients.

    Args:
        model: A model without delays or fractional orders.
        times: As for `simulate`.
        method: "exact", "tau" or "diffusion" for the jumps that the flows state, or "noise". By
            default "noise" if the model has any, and else "exact".
        runs: How many.
        seed: A seed or a JAX key. The same one gives the same runs, on any number of devices.
        outputs: As for `simulate`.
        paths: How many of the runs to return whole.
        max_step: The longest step of any method but "exact". By default it follows the rates.
        max_steps: Give a run up after this many steps or jumps. By default, ten million.
        solver: For noise, a diffrax solver of SDEs in place of `diffrax.Heun()`.
        progress: Called with the number of runs that are done, and their share.

    Returns:
        `mean`, `sd`, `quantiles` and `extinct` by time, and the distributions `final_size` and
        `elimination`, all with standard errors; and a few `paths` beside the `ode`.
    """
    require_count("runs", runs)
    require_count("paths", paths, 0)
    simulator, times = simulator_for(model, method), checked_times(model, times)
    wanted, key = checked_outputs(model, outputs), as_key(seed)
    traced, quantities = with_quantities(model, tuple(wanted.values()))
    process = process_for(traced, simulator, quantities, max_step, max_steps)
    if solver is not None:
        from .sde import checked_solver  # diffrax is slow to import

        if simulator is not Simulator.NOISE:
            raise InputError("`solver` is for a model with noise. For jumps, choose a `method`.")
        process = with_fields(process, solver=checked_solver(solver))
    notes = [] if simulator is Simulator.NOISE else require_counts(model, simulator)
    if is_traced((traced, process, times, key)) or is_tracing():
        named = dict(zip(wanted, quantities, strict=True))
        return cast(Ensemble, _while_traced(traced, process, key, runs, times, named, paths))

    times, values_each = np.asarray(times), len(wanted) * len(times)
    _require_room(values_each, min(paths, runs))
    process = with_step_chosen(traced, process, runs, times, quantities)
    failures, found = FailureCounter(traced, process, runs), _Gathered(process, paths)

    def checked() -> Iterator[Paths]:
        done = 0
        for block in in_blocks(traced, process, np.asarray(key), runs, times, quantities):
            failures.add(block.ends)
            if progress:
                progress(done := done + len(block.outputs), done / runs)
            yield block

    size = np.clip(_VALUES_IN_A_CHUNK // values_each, _FEWEST_IN_A_CHUNK, _MOST_IN_A_CHUNK)
    for chunk in in_chunks(checked(), int(size)):
        found.add(chunk)
    result = _ensemble(model, process, times, wanted, found, notes + failures.notices)
    warn(result.warnings)
    return result
