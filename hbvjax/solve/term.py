"""The model as a function or a diffrax term, for those who call a solver themselves."""

from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import Array, Float, PyTree, ScalarLike
from numpy.typing import ArrayLike

from hbvjax.common.errors import InputError
from hbvjax.model.closures import traced_model
from hbvjax.model.dynamics import right_side
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.values import initial_vector
from hbvjax.runtime.precision import require_double_precision
from hbvjax.structure.kind import delays_of, require_ode

if TYPE_CHECKING:
    import diffrax


class _VectorField(eqx.Module):
    """A model's rates, with its numbers as leaves so that diffrax's adjoints reach them."""

    model: Model

    def __call__(self, t: ScalarLike, y: Float[Array, " state"], args: PyTree) -> Array:
        return right_side(self.model, t, y)


def derivative(model: Model, t: ScalarLike, y: ArrayLike) -> Float[Array, " state"]:
    """Return the right-hand side dy/dt, in the order of `model.compartments`.

    Args:
        model: A model without delays. With fractional orders, the result is that derivative.
        t: The time.
        y: The value of each compartment, in the same order.
    """
    if delays_of(model):
        raise InputError("With delays, one state does not give the derivative. Use simulate.")
    return right_side(model, t, y)


def ode_term(model: Model) -> tuple["diffrax.ODETerm", Float[Array, " state"]]:
    """Return the model as a `diffrax.ODETerm`, and its initial state, to solve as you please.

    The state is a vector in the order of `model.compartments`, and holds at `model.span[0]`.
    Nothing then looks for jumps or pulses in the rates, or checks the result.

    Args:
        model: A model without events, delays or fractional orders.
    """
    import diffrax  # slow to import

    require_double_precision()
    model = traced_model(model)
    require_ode(model, "An ODETerm")
    if Events(model).all:
        raise InputError("An ODETerm cannot hold the model's events. Use simulate, or remove them.")
    return diffrax.ODETerm(_VectorField(model)), initial_vector(model)
