"""The values that each region or experiment runs with, as functions of the free parameters."""

import math
from collections.abc import Container, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hbvjax.common.arrays import AnyArray, library_for
from hbvjax.common.errors import InputError
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.tree import Name
from hbvjax.model.base import info_of, with_values
from hbvjax.model.model import Model
from hbvjax.model.parameters.fields import located, shape_of
from hbvjax.model.values import arrays_of, constant_parameters

Stated: TypeAlias = Mapping[str, float | Expression]  # what one condition sets
ValuesByCondition: TypeAlias = dict[str, Float[Array, "sets conditions"]]


def in_condition(name: str, condition: str) -> str:
    return f"{name}[{condition}]"


def stem_of(name: str, known: Container[str] = ()) -> str:
    """Strip the condition from a name: beta[north] is beta. A `known` contacts[0,1] stays whole."""
    if name in known or not name.endswith("]"):
        return name
    stems = [name[:place] for place, character in enumerate(name) if character == "["]
    return next((stem for stem in stems if stem in known), name.partition("[")[0])


def model_values_of(model: Model, names: Sequence[str]) -> Float[AnyArray, " names"]:
    """Look up the model's own parameters and initial values, without splitting its arrays."""
    arrays = arrays_of(model)
    if not set(model.compartments).isdisjoint(names):
        arrays |= model.initial_state
    places = [(name, 0) if name in arrays else located(arrays, name) or (name, 0) for name in names]
    used = {owner: arrays[owner] for owner, _ in places}
    library, sizes = library_for(used), [math.prod(shape_of(one)) for one in used.values()]
    starts = dict(zip(used, np.cumsum([0, *sizes]), strict=False))
    pool = library.concatenate(
        [library.ravel(library.asarray(one, float)) for one in used.values()]
    )
    return pool[np.array([starts[owner] + place for owner, place in places])]


class Assignment(eqx.Module):
    """Maps the free parameters to each condition's values, by one gather however many there are.

    The pool holds the free parameters, the model's own values of the `sources`, and `numbers`.
    Formulae come next, and read what was gathered. Last, a compartment that a condition does not
    set follows the model's own rule.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    places: Int[np.ndarray, "names conditions"]
    sources: tuple[str, ...] = eqx.field(static=True)
    numbers: Float[np.ndarray, " numbers"]
    formulae: tuple[tuple[str, Expression], ...] = eqx.field(static=True)
    applies: Bool[np.ndarray, "formulae conditions"]
    is_set: dict[str, Bool[np.ndarray, " conditions"]]  # for compartments that some do not set

    def __call__(self, model: Model, free: Float[Array, "sets *own free"]) -> ValuesByCondition:
        """Compute each condition's values. Under random effects, each has its own `free`."""
        fixed = jnp.concatenate([model_values_of(model, self.sources), self.numbers])
        if free.ndim == 2:
            pool = jnp.hstack([free, jnp.broadcast_to(fixed, (len(free), len(fixed)))])
            found = pool[:, self.places]
        else:
            count = free.shape[2]
            own = free[:, np.arange(free.shape[1]), jnp.minimum(self.places, count - 1)]
            found = jnp.where(self.places < count, own, fixed[jnp.maximum(self.places - count, 0)])
        gathered = dict(zip(self.names, jnp.unstack(found, axis=1), strict=True))
        values = dict(gathered)
        for (name, formula), applies in zip(self.formulae, self.applies, strict=True):
            # Where it does not apply, it may be undefined, and must not spoil a gradient.
            read = {
                used: jnp.where(applies, value, jax.lax.stop_gradient(value))
                for used, value in gathered.items()
            }
            worked_out = formula(model.span[0], constant_parameters(model) | read)
            values[name] = jnp.where(applies, worked_out, values[name])
        if not self.is_set:
            return values

        def by_rule(own: dict[str, Array]) -> dict[str, Array]:
            parameters = {name: own[name] for name in own if name not in model.compartments}
            state = with_values(model, parameters).initial_state
            return {name: jnp.asarray(state[name], float) for name in self.is_set}

        ruled = jax.vmap(jax.vmap(by_rule))(values)
        return values | {n: jnp.where(self.is_set[n], values[n], ruled[n]) for n in ruled}


def assignment_of(
    model: Model,
    free: Sequence[str],
    conditions: Sequence[tuple[str, Stated]],
    further: Sequence[str] = (),
) -> Assignment:
    """Build the map. A condition's own value wins over an estimate, and that over the model's."""
    stated_names = (name for _, stated in conditions for name in stated)
    known = info_of(model, ())
    names = tuple(dict.fromkeys([*(stem_of(n, known) for n in free), *stated_names, *further]))
    aliases = (_alias(value, stated) for _, stated in conditions for value in stated.values())
    sources = {
        name: place for place, name in enumerate(dict.fromkeys([*names, *filter(None, aliases)]))
    }
    estimates = {name: place for place, name in enumerate(free)}
    numbers: list[float] = []

    def pooled(number: float) -> int:
        numbers.append(float(number))
        return len(free) + len(sources) + len(numbers) - 1

    def estimate(name: str, condition: str) -> int | None:
        return estimates.get(in_condition(name, condition), estimates.get(name))

    def place(name: str, condition: str, stated: Stated) -> int:
        value = stated.get(name)
        if isinstance(value, float):
            return pooled(value)
        source = _alias(value, stated) or name
        found = estimate(source, condition)
        return len(free) + sources[source] if found is None else found

    formulae: dict[tuple[str, Expression], np.ndarray] = {}
    for column, (condition, stated) in enumerate(conditions):
        for name, value in stated.items():
            if isinstance(value, Expression) and not _alias(value, stated):
                _require_one_step(condition, name, value, stated)
                formulae.setdefault((name, value), np.zeros(len(conditions), bool))[column] = True
    places = np.array([[place(name, *one) for one in conditions] for name in names])
    is_set = {
        name: np.array([name in own or estimate(name, c) is not None for c, own in conditions])
        for name in names
        if name in model.compartments
    }
    return Assignment(
        names=names,
        places=places,
        sources=tuple(sources),
        numbers=np.array(numbers),
        formulae=tuple(formulae),
        applies=np.array(list(formulae.values()), bool).reshape(-1, len(conditions)),
        is_set={name: where for name, where in is_set.items() if not where.all()},
    )


def _alias(value: float | Expression | None, stated: Stated) -> str | None:
    """Return the parameter that a formula only names, unless the condition sets that too."""
    if isinstance(value, Expression) and isinstance(value.tree, Name):
        name = value.tree.name
        return None if name in stated or value.tree.otherwise or name == "pi" else name
    return None


def _require_one_step(condition: str, name: str, formula: Expression, stated: Stated) -> None:
    for used in formula.names:
        value = stated.get(used)
        if used != name and isinstance(value, Expression) and not _alias(value, stated):
            raise InputError(
                f"In '{condition}', the formula of {name} uses {used}, which has a formula there "
                "too. Write it out."
            )


def influence_of(
    places: Int[np.ndarray, "names conditions"], free: int
) -> Bool[np.ndarray, "free conditions"]:
    """Return the conditions whose values each free parameter may change."""
    return (places == np.arange(free)[:, None, None]).any(1)
