"""The choice of a simulator, its limits, and the state of one run."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, ScalarLike, UInt32

from hbvjax.common.arrays import is_traced, value_of
from hbvjax.common.errors import InputError, listing, require_count, require_known
from hbvjax.common.notices import Code, Notice, Verdict
from hbvjax.model.dynamics import has_noise
from hbvjax.model.events import Events, stated_max_step
from hbvjax.model.flows import ALL_INFECTIONS
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, counted_flows, over_time
from hbvjax.model.vocabulary import vocabulary
from hbvjax.runtime.precision import require_double_precision
from hbvjax.solve.peaks.stepwise import RunTotals
from hbvjax.structure.delays import find_delays
from hbvjax.structure.kind import require_ode

from .jumps import jumps_of

MAX_STEPS = 10**7
_COUNTER_ENDS = 2**32 - 2  # the last one rounds the initial values


class Simulator(Verdict):
    EXACT = "exact"
    TAU = "tau"
    DIFFUSION = "diffusion"
    NOISE = "noise"

    @property
    def has_whole_counts(self) -> bool:
        return self in (Simulator.EXACT, Simulator.TAU)

    @property
    def description(self) -> str:
        return {
            Simulator.EXACT: "exact simulation of the jump process",
            Simulator.TAU: "tau-leaping",
            Simulator.DIFFUSION: "the diffusion approximation",
            Simulator.NOISE: "the equations with their noise",
        }[self]


class Failure(enum.IntEnum):
    """Why a run stopped."""

    NONE = 0
    BAD_START = 1
    BAD_RATE = 2
    OUT_OF_STEPS = 3
    UNBOUNDED = 4
    NOT_FINITE = 5
    BAD_EVENT = 6
    ENDLESS_EVENT = 7


class Process(eqx.Module):
    """How to simulate.

    Args:
        simulator: The method.
        counted: The names of the flows whose individuals are counted.
        tracked: The outputs that have an integral or a peak.
        max_steps: The most steps of a run.
        max_step: The longest step.
        adapts: Whether each step of a model with noise is sized anew. Else it is `max_step`.
        solver: For noise, a solver of diffrax's, in place of Heun's method.
        is_differentiable: Use loops that have both modes of derivative, and are slower.
    """

    simulator: Simulator = eqx.field(static=True)
    counted: tuple[str, ...] = eqx.field(static=True)
    tracked: tuple[Quantity, ...] = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    max_step: float | Array
    adapts: ScalarLike = np.True_
    solver: Any = eqx.field(static=True, default=None)  # diffrax is slow to import
    is_differentiable: bool = eqx.field(static=True, default=False)


class RunState(NamedTuple):
    """One run. In a tile, the runs lie on the last axis."""

    t: Float[Array, ""]
    y: Float[Array, " state"]
    counts: Float[Array, " counted"]  # since the start
    totals: RunTotals | None
    steps: UInt32[Array, ""]
    step: Float[Array, ""]  # the length to try next
    shortest: Float[Array, ""]  # of the steps that a model with noise has needed
    failure: Int[Array, ""]
    eliminated: Float[Array, ""]  # since when there have been no infected, or infinity
    blocked: Bool[Array, ""]  # a flow has had a rate, but nobody to move
    negative: Bool[Array, " state"]  # empty where counts are whole
    held: dict[str, Float[Array, ""]]  # the parameters that events set
    fired: Float[Array, " entries"]  # when each timed event last did
    were_true: Bool[Array, " triggers"]


def simulator_for(model: Model, method: str | None) -> Simulator:
    """Choose the simulator, or refuse a model that it does not suit."""
    method = method or (Simulator.NOISE if has_noise(model) else Simulator.EXACT)
    require_known(method, list(Simulator), "stochastic method")
    require_ode(model, "Stochastic simulation")
    if method == Simulator.NOISE and not has_noise(model):
        raise InputError("The model has no noise. Add [[noise]], or a method noise(self, t, x).")
    if method != Simulator.NOISE:
        if has_noise(model):
            raise InputError(
                f"A model with noise is no jump process. Choose 'noise' for '{method}', or remove "
                "the noise."
            )
        jumps_of(model)
    return Simulator(method)


def process_for(
    model: Model,
    simulator: Simulator,
    outputs: Sequence[Quantity],
    max_step: float | None = None,
    max_steps: int | None = None,
) -> Process:
    require_double_precision()
    read = (*outputs, *over_time(outputs).quantities, *Events(model).quantities)
    if late := find_delays(model, read):
        raise InputError(f"A stochastic run keeps no past, so it cannot give {late.labels[0]}.")
    require_count("max_steps", max_steps := max_steps or MAX_STEPS, is_a_cap=True)
    max_step = stated_max_step(model) if max_step is None else max_step
    if not (max_step is None or is_traced(max_step) or max_step > 0):
        raise InputError("max_step must be a positive length of time.")
    infections = [ALL_INFECTIONS] if ALL_INFECTIONS in vocabulary(model).flows else []
    return Process(
        simulator,
        tuple(dict.fromkeys([*counted_flows(outputs), *infections])),
        tuple(one for one in outputs if over_time([one]).keys),
        min(int(max_steps), _COUNTER_ENDS),
        np.float64(np.inf) if max_step is None else max_step + np.float64(0),
    )


def require_counts(model: Model, simulator: Simulator) -> list[Notice]:
    """Refuse a model in proportions, and warn of other initial values that are not whole."""
    with jax.ensure_compile_time_eval():
        known = {name: value_of(value) for name, value in model.initial_state.items()}
    values = {name: float(np.asarray(value)) for name, value in known.items() if value is not None}
    broken = {name: one for name, one in values.items() if abs(one - round(one)) > 1e-9}
    shown = listing((f"{name} = {one:.6g}" for name, one in broken.items()), 4)
    if any(one < 1 for one in broken.values()):
        raise InputError(
            f"Jumps move whole individuals, but the model starts at {shown}, as one in proportions "
            "does. Give the initial values as counts, and write infection as beta*S*I/N."
        )
    text = f"Each run rounds these up or down at random, which keeps their means: {shown}."
    return [Notice(Code.COUNTS_ROUNDED, text)] if broken and simulator.has_whole_counts else []
