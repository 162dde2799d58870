"""How a model depends on time: whether it does at all, and where its rates jump.

Both are read from the traced right-hand side, so `jnp.where(t < self.T, ...)` in a class and
`where(t < T, ...)` in a file are found alike.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array, Float

from .base import with_series_at
from .dynamics import derivative
from .model import Model
from .series import Series

_COMPARISONS = {"lt", "le", "gt", "ge"}
_LINEAR = {"add", "sub", "neg", "convert_element_type", "broadcast_in_dim", "copy"}


@dataclass(frozen=True)
class _Origin:
    """What a value is computed from. `degree` in time is 0, 1, or 2 for anything else."""

    degree: int = 0
    state: bool = False
    parameters: bool = False


class Timing:
    def __init__(self, model: Model):
        series = [value for value in model.parameters.values() if isinstance(value, Series)]
        self._breaks = [jnp.asarray(one.times) for one in series]
        self._arguments = (jnp.ones(len(model.compartments)), with_series_at(model, model.span[0]))
        self._traced = jax.make_jaxpr(lambda t, y, m: derivative(m, t, y))(
            jnp.zeros(()), *self._arguments
        )
        self._switches: list[Var | Literal] = []
        self.has_undeclared_switch = False
        self.varies = self._follow_time() or bool(series)
        self.has_jumps = bool(self._breaks or self._switches)

    def _follow_time(self) -> bool:
        jaxpr = self._traced.jaxpr
        time, state, *parameters = jaxpr.invars
        origins = {time: _Origin(degree=1), state: _Origin(state=True)}
        origins |= dict.fromkeys(parameters, _Origin(parameters=True))

        def origin(variable: Var | Literal) -> _Origin:
            return _Origin() if isinstance(variable, Literal) else origins.get(variable, _Origin())

        for equation in jaxpr.eqns:
            inputs = [origin(variable) for variable in equation.invars]
            degrees = [one.degree for one in inputs] or [0]
            on_state = any(one.state for one in inputs)
            on_parameters = any(one.parameters for one in inputs)
            name = equation.primitive.name
            if name in _COMPARISONS and max(degrees) == 1 and not on_state:
                self._switches += equation.invars
            elif name in _COMPARISONS and (on_state or (max(degrees) and on_parameters)):
                self.has_undeclared_switch |= not _tests_sign(equation)
            linear = name in _LINEAR or (name == "mul" and sum(degrees) <= 1)
            linear |= name == "div" and degrees[1] == 0
            degree = max(degrees) if linear else 2 * any(degrees)
            origins |= dict.fromkeys(equation.outvars, _Origin(degree, on_state, on_parameters))
        return any(origin(variable).degree for variable in jaxpr.outvars)

    def jumps(self) -> Float[Array, " jumps"]:
        """The times at which a series has a point or a comparison in `t` changes sides."""
        if not self._switches:
            return jnp.concatenate([jnp.zeros(0), *self._breaks])
        jaxpr = self._traced.jaxpr
        operands = jaxpr.replace(
            outvars=self._switches, debug_info=jaxpr.debug_info.with_unknown_names()
        )

        def gaps(t: Array) -> Array:
            leaves = jax.tree.leaves(self._arguments)
            sides = jax.core.eval_jaxpr(operands, self._traced.consts, t, *leaves)
            pairs = zip(sides[::2], sides[1::2], strict=True)
            return jnp.concatenate([jnp.ravel(left - right) for left, right in pairs])

        at_zero, slope = jax.jvp(gaps, (jnp.zeros(()),), (jnp.ones(()),))
        return jnp.concatenate([-at_zero / jnp.where(slope == 0, 1.0, slope), *self._breaks])


def _tests_sign(equation: JaxprEqn) -> bool:
    """A comparison with a literal zero is a guard such as `N > 0`, not a switch."""
    return any(isinstance(one, Literal) and one.val == 0 for one in equation.invars)
