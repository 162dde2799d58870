"""The model as a diffrax term, for those who call `diffeqsolve` themselves."""

from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import Array, Float, PyTree, ScalarLike

from hbvjax.common.errors import InputError
from hbvjax.model.closures import traced_model
from hbvjax.model.dynamics import derivative
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.values import initial_vector
from hbvjax.runtime.precision import require_double_precision

if TYPE_CHECKING:
    import diffrax


class _VectorField(eqx.Module):
    """A model's rates, with its numbers as leaves so that diffrax's adjoints reach them."""

    model: Model

    def __call__(self, t: ScalarLike, y: Float[Array, " state"], args: PyTree) -> Array:
        return derivative(self.model, t, y)


def ode_term(model: Model) -> tuple["diffrax.ODETerm", Float[Array, " state"]]:
    """Return the model as a `diffrax.ODETerm`, and its initial state, to solve as you please.

    The state is a vector in the order of `model.compartments`, and holds at `model.span[0]`.
    Nothing then looks for jumps or pulses in the rates, or checks the result.

    Args:
        model: A model without events.
    """
    import diffrax  # slow to import

    require_double_precision()
    model = traced_model(model)
    if Events(model).all:
        raise InputError("An ODETerm cannot hold the model's events. Use simulate, or remove them.")
    return diffrax.ODETerm(_VectorField(model)), initial_vector(model)
