"""What a reader of a fractional model's results should be told, and papers often do not say."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.errors import listing
from hbvjax.common.notices import Code, Notice
from hbvjax.model.base import with_values
from hbvjax.model.closures import traced_model
from hbvjax.model.dynamics import right_side
from hbvjax.model.groups import groups_of
from hbvjax.model.memory.fractional import Derivative, derivative_of, known_orders, order_parameters
from hbvjax.model.model import Model
from hbvjax.model.values import initial_vector
from hbvjax.runtime.programs.effort import Effort
from hbvjax.runtime.programs.program import program
from hbvjax.structure.derived import structure_of


@program(Effort.LOW)
def _rates(model: Model) -> Float[Array, "3 state"]:
    """Evaluate the rates at the start, and nearby with the stated orders and with other ones."""
    y, t = initial_vector(model), model.span[0]
    inside = y + jnp.where(y.any(), y.mean(), 1.0) * (1 + np.sin(np.arange(len(y))) / 2)
    other = with_values(model, {n: 0.9 * model.parameters[n] for n in order_parameters(model)})
    return jnp.stack(
        [right_side(one, t, x) for one, x in ((model, y), (model, inside), (other, inside))]
    )


@functools.singledispatch
def states_its_units(model: Model) -> bool:
    """Whether the model says which of its rates are raised to the order, even if that is none."""
    return False


def rates_read_the_order(model: Model) -> bool:
    _, stated, other = jax.device_get(_rates(traced_model(model)))
    return not np.allclose(stated, other, rtol=1e-12, atol=0)


def fractional_notices(model: Model) -> list[Notice]:
    """Return the cautions for a model with known values. An ordinary one has none."""
    if (kind := derivative_of(model)) is None or ((orders := known_orders(model)) == 1).all():
        return []
    notes, groups = [], groups_of(model)
    jumps = (np.asarray(_rates(traced_model(model)))[0] != 0) & (orders < 1)
    if kind is not Derivative.CAPUTO and jumps.any():
        names = listing(groups.collapsed(np.array(model.compartments)[jumps].tolist()))
        text = (
            f"Under the {kind.title()} derivative the solution jumps at the start, in {names}, "
            "because the rates are not zero there. The initial values hold at that instant alone."
        )
        notes.append(Notice(Code.JUMP_AT_START, text))
    if not (states_its_units(model) or rates_read_the_order(model)):
        text = (
            "The rates are not raised to the order, so the results depend on the unit of time. "
            "List them under `raised` in [fractional], or write raised = [] to keep them so."
        )
        notes.append(Notice(Code.DEPENDS_ON_TIME_UNIT, text))
    order = dict(zip(model.compartments, orders, strict=True))
    ends = (
        (one.source, one.target)
        for one in (structure_of(model).transfers if np.ptp(orders) else ())
    )
    if mixed := [f"{a} to {b}" for a, b in dict.fromkeys(ends) if a and b and order[a] != order[b]]:
        text = (
            f"The orders differ, so people are not conserved in the flows from {listing(mixed)}: "
            "what one compartment loses is not what the other gains."
        )
        notes.append(Notice(Code.NOT_CONSERVED, text))
    return notes
