"""New infections that reappear, delayed, in flows that are not marked as infections.

In an SEIR model with a fixed latent period, E gains b S I and passes b S(t - tau) I(t - tau) on to
I. That second flow is no rate of leaving E, and in V it would give a wrong R0. It is the same
infections again, so it counts in F, as a gain to I and a loss to E.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hbvjax.analysis.system import System, Vector, interior_point
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.dynamics import scope
from hbvjax.model.flows import Infection
from hbvjax.model.state import State, flows_at
from hbvjax.structure.delays import all_rates, find_delays
from hbvjax.structure.kind import delays_of
from hbvjax.structure.terms import vanishing_names, without_brackets


def _marked(t: Number, x: State) -> list[Number]:
    return [flow.rate for flow in flows_at(x) if isinstance(flow, Infection)]


def _susceptible(system: System) -> Bool[np.ndarray, " state"]:
    """Mark the uninfected classes without which some new infections vanish."""
    structure = system.structure
    rates = (without_brackets(f.rate) for f in structure.flows if isinstance(f, Infection))
    names = (name for rate in rates for term, _ in rate.items() for name in vanishing_names(term))
    return structure.mask(names) & ~structure.is_infected


def may_delay_infections(system: System) -> bool:
    """Whether the model has delays, though none in the flows that it marks as infections."""
    return bool(delays_of(system.model)) and not find_delays(system.model, [_marked])


def delayed_infections(system: System, y: Vector) -> Float[Array, " infected"]:
    """Return the part of the infected's rates that needs people to have been susceptible before."""
    model, start = system.model, system.model.span[0]

    def rates(then: Vector) -> Array:
        x = scope(model, start, y, {}, lambda *_: (model, then))
        return all_rates(start, x)[system.infected]

    return rates(y) - rates(jnp.where(_susceptible(system), 0.0, y))


def counts_delayed_infections(system: System) -> bool:
    """Whether any flow repeats the new infections. The model's values must be known."""
    return may_delay_infections(system) and bool(
        delayed_infections(system, interior_point(system)).any()
    )
