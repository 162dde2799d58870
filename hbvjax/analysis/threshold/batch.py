"""R0 for many sets of parameters."""

from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from hbvjax.analysis.period import period_of
from hbvjax.common.arrays import is_traced, is_tracing
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.base import with_values
from hbvjax.model.closures import traced_model
from hbvjax.model.model import Model
from hbvjax.model.values import constant_arrays
from hbvjax.runtime.eager import eager
from hbvjax.runtime.parallel.hardware import hardware
from hbvjax.runtime.parallel.threads import count_of, joined, shares_of
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.solve.batches.sets import Sets, checked_sets
from hbvjax.solve.tiling import spread

from .reproduction import in_order_of, indices_by_array, threshold

_MATRICES_IF_PERIODIC = 64  # such a member has one for each of many steps


class R0Batch(eqx.Module, Tabular):
    """R0 for each set. Where it is undefined, it is NaN and `ok` is False."""

    r0: Float[Array, " sets"]
    sensitivity: dict[str, Float[Array, " sets"]]
    ok: Bool[Array, " sets"]

    @eager()
    def to_frame(self) -> Frame:
        indices = {f"index of {name}": np.asarray(v) for name, v in self.sensitivity.items()}
        return frame({"r0": np.asarray(self.r0), **indices, "ok": np.asarray(self.ok)})


@program(Effort.FULL, static=(2,))
def _r0_batch(model: Model, sets: Sets, indices: bool) -> tuple[Array, dict[str, Array]]:
    everyone = np.ones(len(set(model.infected)), bool)

    def one(values: Sets) -> tuple[Array, dict[str, Array]]:
        own = with_values(model, values)
        found, by_array = indices_by_array(own, everyone) if indices else (threshold(own), {})
        return found.r0, by_array

    return spread(jax.vmap(one), sets, min(_tile(model), count_of(sets)))


def _tile(model: Model) -> int:
    matrices = _MATRICES_IF_PERIODIC if period_of(model) is not None else 1
    return max(1, hardware().matrix_entries // (matrices * len(model.compartments) ** 2))


def r0_batch(model: Model, sets: Mapping[str, ArrayLike], *, indices: bool = False) -> R0Batch:
    """Return R0 for many sets of parameters, on every device.

    Args:
        model: The model, which gives whatever `sets` does not.
        sets: Lists of equal length, by the name of a parameter or compartment.
        indices: Give each set's sensitivity indices too.

    Returns:
        `r0`, `sensitivity` by parameter, and `ok`, which is False where R0 is undefined.
    """
    given = checked_sets(model, sets)
    model = traced_model(model)
    if is_traced((model, given)) or is_tracing():
        values, by_array = _r0_batch(model, given, indices)
    else:
        # Every parameter, in blocks of few sizes: batches of a model share one compilation.
        count = count_of(given)
        block = hardware().block_size(count, _tile(model))
        numbers = {name: p for name, p in constant_arrays(model).items() if not np.ndim(p)}
        whole = {name: np.broadcast_to(p, count) for name, p in numbers.items()} | given
        calls = ((model, share, indices) for share in shares_of(whole, block))
        values, by_array = joined(_r0_batch.each(calls), count)
    ordered = in_order_of(model, by_array, 1) if indices else {}
    return R0Batch(values, ordered, abs(values) < np.inf)
