"""Several regions or experiments in one fit, each as a member of the solver's tile."""

from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.errors import InputError, error_prefix, listing, require_known
from hbvjax.data.table import numbered
from hbvjax.expressions.expression import Expression
from hbvjax.fitting.settings.assignment import (
    Assignment,
    Stated,
    ValuesByCondition,
    assignment_of,
    influence_of,
)
from hbvjax.fitting.settings.checked import FitSettings
from hbvjax.model.base import info_of
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.parameters.info import checked
from hbvjax.model.parameters.series import Varying
from hbvjax.model.quantities import names_read
from hbvjax.model.values import constant_parameters, may_read
from hbvjax.solve.options import SolverOptions
from hbvjax.solve.steady import before_the_start, steady_states

Given: TypeAlias = Mapping[str, Mapping[str, float | str]]


class Conditions(eqx.Module):
    """The conditions of a fit. Those in `equilibrates` first reach a steady state at `before`."""

    names: tuple[str, ...] = eqx.field(static=True)
    owners: Int[np.ndarray, " rows"]  # of each row of the data
    assignment: Assignment
    before: Assignment | None
    equilibrates: Bool[np.ndarray, " conditions"]
    is_restated: dict[str, Bool[np.ndarray, " conditions"]]  # set again after the steady state
    reach: Bool[np.ndarray, "free conditions"]

    def values(
        self, model: Model, free: Float[Array, "sets free"], solver: SolverOptions
    ) -> ValuesByCondition:
        """Compute each condition's values. Initial values are NaN if a steady state is unstable."""
        values = self.assignment(model, free)
        if self.before is None:
            return values
        shape = (len(free), len(self.names))
        earlier_values = {
            n: jnp.where(self.equilibrates, v, jnp.nan) for n, v in self.before(model, free).items()
        }
        states = steady_states(model, jax.tree.map(jnp.ravel, earlier_values), solver)
        for name, state in states.items():
            is_kept = self.equilibrates & ~self.is_restated[name]
            values[name] = jnp.where(is_kept, state.reshape(shape), values[name])
        return values


def checked_values(model: Model, given: Mapping[str, float | str]) -> Stated:
    def value(name: str, one: float | str) -> float | Expression:
        info = info_of(model, [name])[name]
        if isinstance(model.parameters.get(name), Varying):
            raise InputError(f"'{name}' is a series. Set a factor that multiplies it instead.")
        if not isinstance(one, str):
            return float(checked(name, one, info))
        formula, parameters = Expression(one), constant_parameters(model)
        for used in formula.names:
            if used in model.compartments or (used == "t" and used not in parameters):
                raise InputError(f"The value of '{name}' may use parameters only, not '{used}'.")
        formula.require_names(parameters)
        return formula if formula.names else value(name, formula(0.0, {}))

    return {name: value(name, one) for name, one in given.items()}


def checked_conditions(model: Model, given: Given, known: Collection[str]) -> dict[str, Stated]:
    found = {}
    for condition, stated in given.items():
        require_known(condition, known, "condition, which has no data:")
        with error_prefix(f"In '{condition}': "):
            found[condition] = checked_values(model, stated)
    return found


def _is_only_a_source(model: Model, settings: FitSettings, name: str) -> bool:
    """Whether a parameter acts only through the conditions that name it."""
    quantities = [q for one in settings.series for q in (one.output, one.noise_formula) if q]
    reads = (names_read(one) for one in quantities)
    return not may_read(model, name) and all(r is not None and name not in r for r in reads)


def _influence(
    model: Model, settings: FitSettings, assignment: Assignment
) -> Bool[np.ndarray, "free conditions"]:
    in_formulae = {name for _, formula in assignment.formulae for name in formula.names}
    idle = [
        name not in in_formulae and _is_only_a_source(model, settings, name)
        for name in assignment.names
    ]
    return influence_of(assignment.places[~np.array(idle)], len(settings.free))


def conditions_of(
    model: Model,
    settings: FitSettings,
    labels: Sequence[str],
    stated: Mapping[str, Stated],
    steady_state: Mapping[str, str],
) -> Conditions:
    names, free = tuple(dict.fromkeys(labels)), [name for name, _ in settings.free]
    for name, source in steady_state.items():
        require_known(name, names, "condition, which has no data:")
        require_known(source, dict.fromkeys([*stated, *names]), "condition")
    carried = (*model.compartments, *Events(before_the_start(model)).parameters)
    carried = carried if steady_state else ()
    own = [(name, stated.get(name, {})) for name in names]
    assignment = assignment_of(model, free, own, carried)
    reach, before = _influence(model, settings, assignment), None
    if steady_state:
        earlier = [(name, stated.get(steady_state.get(name, name), {})) for name in names]
        before = assignment_of(model, free, earlier)
        reach |= _influence(model, settings, before)
    is_overridden = np.array([all(name in one for _, one in own) for name in free]) & ~reach.any(1)
    if is_overridden.any():
        fixed = listing(np.array(free)[is_overridden])
        raise InputError(f"Every condition sets {fixed}, so there is nothing to estimate for it.")
    return Conditions(
        names=names,
        owners=numbered(labels),
        assignment=assignment,
        before=before,
        equilibrates=np.isin(names, list(steady_state)),
        is_restated={name: np.array([name in one for _, one in own]) for name in carried},
        reach=reach,
    )
