"""`simulate_batch`, and its result."""

from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from numpy.typing import ArrayLike

from hbvjax.common.arrays import AnyArray, is_traced, is_tracing
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.closures import with_quantities
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager
from hbvjax.runtime.parallel.hardware import hardware
from hbvjax.solve.failures import accuracy_warnings, failure_causes
from hbvjax.solve.options import RTOL_FOR_MANY, Scheme, Solver, SolverOptions, solver_options
from hbvjax.solve.simulate import Outputs, checked_outputs, checked_times

from .eager import Shared, solve_eagerly
from .sets import SolvedSets, checked_sets, solve_sets

_on_device = jax.jit(lambda tree: tree)  # sooner than `device_put`


class Batch(eqx.Module, Tabular):
    """The solutions for many sets of values.

    Each set has its `status`, a `Status`. One that failed has `ok` False and NaN values. `solver`
    is the one that ran. It stays "auto" under `jit`, and where only some sets proved stiff.
    `implicit` marks the sets that the implicit solver took.
    """

    t: Float[AnyArray, " times"]
    values: dict[str, Float[Array, "sets times"]]
    ok: Bool[Array, " sets"]
    negative: Bool[Array, " sets"]
    solver: Scheme = eqx.field(static=True)
    implicit: Bool[AnyArray, " sets"]
    status: Int[Array, " sets"]
    warnings: tuple[Notice, ...] = eqx.field(static=True)

    @eager()
    def to_frame(self) -> Frame:
        sets, times = len(self.ok), len(self.t)
        columns = {"set": np.repeat(np.arange(sets), times), "t": np.tile(self.t, sets)}
        columns |= {name: np.ravel(value) for name, value in self.values.items()}
        return frame(columns | {"ok": np.repeat(self.ok, times)})


def simulate_batch(
    model: Model,
    sets: Mapping[str, ArrayLike],
    times: ArrayLike | None = None,
    *,
    outputs: Outputs | None = None,
    solver: Solver = "auto",
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    max_step: float | None = None,
) -> Batch:
    """Solve the model for each of many sets of parameters or initial values.

    One set that fails does not affect the others. Works under `jit`, `grad`, `jacfwd` and
    `hessian`.

    Args:
        model: The model, which gives whatever `sets` does not.
        sets: Lists of equal length, by the name of a parameter or compartment. An array or a
            module takes one of its kind whose arrays have the sets as a further first axis.
        times: As for `simulate`.
        outputs: As for `simulate`. Memory grows with their number.
        solver: As for `simulate`.
        rtol: As for `simulate`, but 1e-6 unless `solver` is a `SolverOptions`.
        atol: As for `simulate`.
        max_steps: A set that forces more steps than this fails.
        max_step: As for `simulate`.

    Returns:
        `values` by name, of shape (sets, times), with `ok`, `status` and `negative` for each set.
    """
    options = solver_options(
        solver, RTOL_FOR_MANY, rtol=rtol, atol=atol, max_steps=max_steps, max_step=max_step
    )
    batch = solve_batch(model, sets, times, outputs, options)
    warn(batch.warnings)
    return batch


def solve_batch(
    model: Model,
    sets: Mapping[str, ArrayLike],
    times: ArrayLike | None,
    outputs: Outputs | None,
    options: SolverOptions,
) -> Batch:
    """Solve as `simulate_batch` does, but return the warnings without emitting them."""
    times = checked_times(model, times)
    wanted = checked_outputs(model, outputs)
    given = checked_sets(model, sets)
    model, quantities = with_quantities(model, tuple(wanted.values()))
    notes: list[Notice] = []
    if is_traced((model, times, options, given)) or is_tracing():
        solved = solve_sets(model, given, times, options, quantities, False, False)
        scheme = options.method
    else:
        solved, scheme = solve_eagerly(Shared(model, times, options), quantities, given)
        notes = _notices(solved)
        if len(solved.ok) <= hardware().longest_chunk:  # a longer one is never on a device whole
            solved = _on_device(solved)
    everywhere = np.full(len(solved.ok), scheme is Scheme.IMPLICIT)
    implicit = solved.stiff if scheme is Scheme.AUTO else everywhere
    values = dict(zip(wanted, solved.outputs, strict=True))
    return Batch(
        times, values, solved.ok, solved.negative, scheme, implicit, solved.status, tuple(notes)
    )


def _notices(solved: SolvedSets) -> list[Notice]:
    notes = list(solved.static_warnings.notices if solved.static_warnings else ())
    if not (status := np.asarray(solved.status)).any():
        return notes
    ok, negative = np.asarray(solved.ok), np.count_nonzero(solved.negative)
    if not ok.all():
        text = f"{(~ok).sum()} of {len(ok)} sets failed, and are NaN. {failure_causes(status[~ok])}"
        notes.append(Notice(Code.SAMPLES_FAILED, text))
    if negative:
        text = f"A compartment turns negative in {negative} of {len(ok)} sets."
        notes.append(Notice(Code.NEGATIVE_COMPARTMENT, text))
    return notes + accuracy_warnings(status, "sets")
