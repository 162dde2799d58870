"""From a model and a tile of parameter sets to its states and outputs at the times asked for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, ScalarLike

from hbvjax.common.arrays import AnyArray
from hbvjax.common.derivatives import is_differentiated
from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.expressions.evaluation import incidence_key
from hbvjax.model.base import is_doses_key, varying_in, with_values
from hbvjax.model.dynamics import noise_left_out
from hbvjax.model.events import stated_max_step
from hbvjax.model.memory.fractional import orders_of
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import gathered
from hbvjax.model.quantities import Quantity, counted_flows, over_time
from hbvjax.model.values import arrays_of, initial_vector
from hbvjax.runtime.precision import require_double_precision
from hbvjax.structure.delays import Delays, all_rates, find_delays
from hbvjax.structure.kind import Kind, kind_of
from hbvjax.timing.timing import Timing

from .backends.base import Problem, Solution
from .earlier_outputs import earlier_times
from .engine.layout import without_failures
from .members import Members
from .options import Scheme, SolverOptions
from .outputs import Totals, incidences, integrands_of, observe
from .peaks.running import Peak, carried_keys, higher, peak_keys
from .status import Status, StepDiagnostics, Switching, uneventful
from .tolerances import tolerances_of


@jax.tree_util.register_static
@dataclass(frozen=True)
class StaticWarnings:
    """Warnings about the model itself. They arise as it is traced, and stay with its program."""

    notices: tuple[Notice, ...]


class Solved(NamedTuple):
    """A solved tile, with members on the first axis. Values are usable only where `ok`."""

    outputs: Float[Array, "members outputs times"]
    states: Float[Array, "members rows times"]  # the compartments, then the integrals
    ok: Bool[Array, " members"]
    status: Int[Array, " members"]
    negative: Bool[Array, " members"]
    stiff: Bool[Array, " members"]  # the first method tried needed too many steps
    reached: Float[Array, " members"]  # the time up to which each member was solved
    noise: Float[Array, " members"]  # a compartment within this of zero is not called negative
    held: dict[str, Float[Array, "members times"]]  # the parameters that events set
    diagnostics: StepDiagnostics
    switching: Switching | None
    static_warnings: StaticWarnings | None
    unfinished: Bool[Array, " members"] | None  # to be solved again, if `may_give_up` was used


@jax.custom_jvp
def _warn_if_differentiated(y: Array) -> Array:
    return y


@_warn_if_differentiated.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    text = (
        "The model makes a choice inside a loop or by argmax, where no switch can be found, so "
        "gradients miss the movement of that switch. Write it with jnp.where, outside any loop."
    )
    warn([Notice(Code.SWITCH_NOT_DIFFERENTIATED, text)])
    return primals[0], tangents[0]


def solve_tile(
    model: Model,
    values: Mapping[str, Float[Array, "members ..."]],
    times: Float[AnyArray, "times *members"],
    solver: SolverOptions,
    outputs: tuple[Quantity, ...] = (),
    *,
    integrands: tuple[Quantity, ...] = (),
    origin: ScalarLike | None = None,
    earlier: Mapping[str, Float[Array, " members"]] = {},
    since: Int[AnyArray, "times *members"] | None = None,
    forward_only: bool = False,
    to_steady_state: bool = False,
    may_give_up: bool = False,
) -> Solved:
    """Solve a tile of members together.

    Args:
        model: What the members share.
        values: The parameters, whole arrays and initial values in which they differ.
        times: The output times, in order: for all members, or for each.
        solver: The method and its tolerances.
        outputs: What to work out at each time.
        integrands: Quantities to integrate along the way, into further rows of `states`.
        origin: Carry on an earlier solve from this time, instead of the model's start. Delays
            and fractional orders then start afresh, with no memory of that solve.
        earlier: The values that have changed at `origin`, as they were before it; and under their
            `carried_keys`, the integrals and peaks up to then.
        since: For each time, the place in (start, *times) from which its incidences count. By
            default, the time before.
        forward_only: No reverse-mode derivative will be taken.
        to_steady_state: Derivatives matter only at the steady state, not on the way.
        may_give_up: Try the fast path. The caller takes no derivative, reads no `diagnostics`,
            and solves again without this whatever comes back `unfinished`.
    """
    from .backends.dispatch import run_tile  # diffrax is slow to import
    from .backends.peaks import located_peaks, locates_peaks, peaks_by_interpolation

    require_double_precision()
    members, finite = _finite_members(model, values)
    running, flows, first_row = over_time(outputs), counted_flows(outputs), len(integrands)
    are_located = locates_peaks(members.first, solver, running)
    integrands += integrands_of(outputs, are_located)
    timing = Timing(members.first, integrands)
    timing.require_solvable()
    columns = jnp.reshape(times, (len(times), -1))
    begin = jnp.full((1, columns.shape[1]), model.span[0] if origin is None else origin, float)
    from_start = jnp.concatenate([begin, columns])
    initial = members.map(initial_vector)
    valid = finite & (jnp.diff(from_start, axis=0) >= 0).all(0) & jnp.isfinite(initial).all(0)
    if origin is None:  # where an earlier solve ended, a compartment may well be negative
        valid &= (initial >= 0).all(0)
    kind, delays = _kind_and_delays(members.first, integrands, timing)
    late = find_delays(members.first, running.peaked + outputs)
    for own in filter(None, (delays, late)):
        valid &= (members.map(own.lengths) >= 0).all(0)
    if kind is Kind.FRACTIONAL:
        valid &= ((orders := members.map(orders_of)) > 0).all(0) & (orders <= 1).all(0)
    if further := late and earlier_times(members, from_start, late):
        from_start = further.merged
    inputs = () if to_steady_state else jax.tree.leaves((members, from_start, initial))
    carried = {key: earlier[key] for key in carried_keys(outputs) if key in earlier}
    problem = Problem(
        members=members,
        times=from_start,
        initial=initial,
        integrands=integrands,
        counted=len(flows),
        earlier={name: one for name, one in earlier.items() if name not in carried},
        timing=timing,
        is_differentiated=is_differentiated(inputs),
        may_give_up=may_give_up,
        kind=kind,
        delays=delays,
    )
    solution, stiff = run_tile(problem.only(valid), solver, forward_only)

    noise = tolerances_of(solver, initial).noise
    noise += solution.switching.overshoot if solution.switching else 0.0
    diagnostics = _diagnostics(problem, solution, noise)
    negative = diagnostics.least < -noise
    status = _status(solution, valid, negative, diagnostics)
    # One who gives an `atol` has accepted what lies below it, and is only warned.
    is_whole = (solution.status == Status.SOLVED) & (status <= Status.ACCURACY_LOST)
    ok = is_whole & ((diagnostics.regrew == 0) | (solver.atol is not None))

    states = solution.states if forward_only else without_failures(solution.states, ok)
    if timing.has_hidden_switch:
        states = _warn_if_differentiated(states)
    pieces, held = states[:, timing.rows - len(flows) :], solution.held
    if further:
        first = jnp.reshape(jnp.arange(len(times)) if since is None else since, (len(times), -1))
        counts = incidences(
            pieces, further.since(jnp.broadcast_to(first, (len(times), members.size)))
        )
        moments = (
            further.states(members, states[:, : len(initial)]),
            jax.tree.map(further.picked, held),
        )
        states, counts, held = jax.tree.map(
            lambda one: further.picked(one)[:, 0], (states, counts, held)
        )
    else:
        counts = incidences(pieces, since)
        moments = jax.tree.map(lambda one: one[:, None], (states[:, : len(initial)], held))
    known = dict(zip(map(incidence_key, flows), jnp.unstack(counts, axis=1), strict=True))
    for row, key in enumerate(running.integrals, start=len(initial) + first_row):
        known[key] = states[:, row] + carried.get(key, 0.0)
    if are_located:
        peaks = located_peaks(problem, states)
    else:

        def solve_again(
            wanted: tuple[Quantity, ...], at: Array, has_derivatives: bool
        ) -> tuple[Array, Array]:
            given = model, values, solver, origin
            own, sets, options, start = given if has_derivatives else jax.lax.stop_gradient(given)
            is_forward = forward_only or not has_derivatives
            again = solve_tile(
                own, sets, at, options, wanted, origin=start, forward_only=is_forward
            )
            return again.outputs, again.ok

        peaks, is_resolved = peaks_by_interpolation(
            problem, solver, columns, running.peaked, solve_again
        )
        status = jnp.where(ok & ~is_resolved, Status.PEAK_UNRESOLVED, status).astype(jnp.int8)
        ok &= is_resolved
    peaks = [
        higher(Peak(carried[keys[0]], carried[keys[1]]), peak) if keys[0] in carried else peak
        for keys, peak in zip(map(peak_keys, running.peaked), peaks, strict=True)
    ]
    observed = observe(members, outputs, times, moments[0], Totals(known, peaks), moments[1], late)
    solved = Solved(
        outputs=observed,
        states=states,
        ok=ok,
        status=status,
        negative=negative & is_whole,
        stiff=stiff,
        reached=solution.reached,
        noise=noise,
        held=held,
        diagnostics=diagnostics,
        switching=solution.switching,
        static_warnings=_static_warnings(model, timing, solver),
        unfinished=solution.unfinished,
    )
    return jax.tree.map(jnp.transpose, solved)


def _kind_and_delays(
    model: Model, integrands: tuple[Quantity, ...], timing: Timing
) -> tuple[Kind, Delays]:
    """Classify what is to be solved, in which an integrand may have a delay of its own."""
    if timing.events.all and (own := find_delays(model, timing.events.quantities)):
        raise InputError(f"An event cannot read the past, as it does {own.labels[0]}.")
    kind, delays = kind_of(model), find_delays(model, (all_rates, *integrands))
    if delays and kind is Kind.FRACTIONAL:
        raise InputError(
            f"With fractional orders, a cost cannot have the delay {delays.labels[0]}."
        )
    return Kind.DELAY if delays else kind, delays


def _diagnostics(
    problem: Problem, solution: Solution, noise: Float[Array, " members"]
) -> StepDiagnostics:
    """Extend the back end's diagnostics by the outputs, as an event may follow the last step."""
    paths = jax.lax.stop_gradient(solution.states[:, : len(problem.initial)])
    own = solution.diagnostics or uneventful(paths[-1])
    # Error control has seen the start of every step, and so every output but the last.
    first = len(paths) - 1 if solution.diagnostics else 0
    paths, times = paths[first:], jax.lax.stop_gradient(problem.times[first + 1 :, None])
    negative_at = jnp.where(paths < -noise, times, jnp.inf).min(0)
    least, lowest = jnp.minimum(own.least, paths.min((0, 1))), jnp.minimum(own.lowest, paths.min(0))
    if solution.drift is not None:
        lowest = jnp.where(lowest < -jax.lax.stop_gradient(solution.drift), lowest, 0.0)
        least = lowest.min(0)
    return own._replace(
        least=least, lowest=lowest, negative_at=jnp.minimum(own.negative_at, negative_at)
    )


def _status(
    solution: Solution, valid: Array, negative: Array, diagnostics: StepDiagnostics
) -> Int[Array, " members"]:
    """Give each member its worst status. A failure after a loss of accuracy counts as that loss."""
    conditions = {
        Status.BAD_INPUT: ~valid,
        Status.STEP_TOO_SMALL: ~jnp.isfinite(solution.states[-1]).all(0),
        Status.ACCURACY_LOST: diagnostics.regrew + diagnostics.coarsened > 0,
        Status.NEGATIVE: negative,
    }
    status = jnp.select(list(conditions.values()), [int(one) for one in conditions])
    status = jnp.where(valid & (solution.status > 0), solution.status, status)
    return jnp.where(diagnostics.regrew > 0, Status.ACCURACY_LOST, status).astype(jnp.int8)


def _timing_notices(model: Model, timing: Timing, solver: SolverOptions) -> list[Notice]:
    if solver.max_step is not None or stated_max_step(model) is not None:
        return []
    if timing.unknown:
        text = (
            f"The time passes through {listing(timing.unknown)}, in which no pulse or jump can be "
            "found, so a short one may be stepped over. Write it with jnp.where and plain "
            "arithmetic, or give a max_step that is shorter than any pulse."
        )
    elif solver.method is Scheme.DIFFRAX and (timing.has_pulses or timing.needs_event_location):
        text = (
            "The rates may have a pulse in time, which a diffrax solver can step over. Give a "
            'max_step that is shorter than any pulse, or use solver="auto".'
        )
    else:
        return []
    return [Notice(Code.TIMING_UNKNOWN, text)]


def _static_warnings(model: Model, timing: Timing, solver: SolverOptions) -> StaticWarnings | None:
    notices = _timing_notices(model, timing, solver)
    notices += noise_left_out(model, "This solution", "Use simulate_stochastic, or --runs.")
    warn(notices)
    return StaticWarnings(tuple(notices)) if notices else None


def _finite_members(
    model: Model, values: Mapping[str, Array]
) -> tuple[Members, Bool[Array, " #members"]]:
    """Flag the members with NaN, which `jit` cannot refuse, and give them harmless values."""
    if not values:
        return Members(model, {}), jnp.array(True)
    numbers = {name: value for name, value in values.items() if value.ndim == 1}
    arrays = {name: value for name, value in values.items() if value.ndim > 1}
    # One reduction, and each value on its own: XLA would repeat a chain of tests in every use.
    rows = [*numbers.values(), *(one.reshape(len(one), -1).sum(1) for one in arrays.values())]
    finite = jnp.isfinite(jnp.stack(rows)).all(0)
    # Entries are put together here, or each evaluation of the rates would do so.
    if entries := [name for name in numbers if name.endswith("]")]:
        model = with_values(model, {name: 0.0 for name in entries if name in varying_in(model)})
        columns = jnp.stack([numbers.pop(name) for name in entries], axis=1)
        arrays |= gathered(arrays_of(model), entries, columns)
    harmless = {
        name: jnp.moveaxis(jnp.where(jnp.isfinite(value), value, 1.0), 0, -1)
        for name, value in (numbers | arrays).items()
    }
    # The back ends read which events there are from the model that the members share.
    doses = {name: value[..., 0] for name, value in harmless.items() if is_doses_key(name)}
    return Members(with_values(model, doses) if doses else model, harmless), finite
