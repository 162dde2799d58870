"""A model as a Markov jump process: the change that each jump makes, and its rate.

Each flow is a jump that moves one individual. Flows that have the very same rate, as the loss of a
virion has with the infection of a cell, are one jump. In equations, the jumps are the transfers.
"""

import functools
import weakref
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NoReturn

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, ScalarLike

from hbvjax.common.arrays import AnyArray
from hbvjax.common.errors import InputError
from hbvjax.model.base import AbstractModel
from hbvjax.model.closures import traced_model
from hbvjax.model.dynamics import scope
from hbvjax.model.flows import Balance, Flow, Infection, members
from hbvjax.model.groups import flow_selector
from hbvjax.model.model import Model
from hbvjax.model.state import flows_at
from hbvjax.structure.derived import ModelStructure, structure_of
from hbvjax.structure.table import Evaluator, RateTable
from hbvjax.structure.terms import (
    Product,
    Terms,
    constant,
    names_in_product,
    substituted_terms,
    vanishing_names,
)
from hbvjax.structure.tracing import event_names, flows_as_terms, symbol_values
from hbvjax.structure.transfers import Transfer

_MOST_TRACED_TERMS = 500


@dataclass(frozen=True, eq=False)
class Jumps:
    """A model's jumps. Each has one or more flows, whose rate is that of the first."""

    compartments: tuple[str, ...]
    flows: tuple[tuple[Flow, ...], ...]
    places: Int[np.ndarray, " jumps"] | None  # among the stated flows, unless it has equations

    @functools.cached_property
    def changes(self) -> Float[np.ndarray, "state jumps"]:
        """The stoichiometric matrix."""
        place = {name: index for index, name in enumerate(self.compartments)}
        matrix = np.zeros((len(place), len(self.flows)))
        for column, flows in enumerate(self.flows):
            for flow in flows:
                matrix[[place[name] for name in members(flow.source)], column] -= 1
                matrix[[place[name] for name in members(flow.target)], column] += 1
        return matrix

    @functools.cached_property
    def is_read(self) -> Bool[np.ndarray, " state"]:
        """A mask of the compartments that any jump reads or empties."""
        read = frozenset().union(*(flows[0].rate.reads for flows in self.flows))
        return np.array([name in read for name in self.compartments]) | (self.changes < 0).any(1)

    @functools.cached_property
    def outlasting(self) -> list[str]:
        """The labels of the flows whose rate need not vanish when their source is empty."""
        every = (flow for flows in self.flows for flow in flows if flow.source)
        return [one.label for one in every if not _vanishes_with(one.source, one.rate)]

    def counted(self, model: AbstractModel, name: str) -> Float[np.ndarray, " jumps"]:
        """Return what each jump adds to `incidence(name)`."""
        selected = flow_selector(model, name, [one for flows in self.flows for one in flows])
        return np.array([len(selected(flows)) for flows in self.flows], float)

    def rates(self, model: AbstractModel, t: ScalarLike, y: AnyArray) -> Float[Array, " jumps"]:
        if self.places is None:
            return self._from_terms(symbol_values(model, t), y)
        flows = flows_at(scope(model, t, y))
        sizes = [max(len(members(one.source)), len(members(one.target))) for one in flows]
        each = [jnp.asarray(one.rate, float) for one in flows]
        if max(sizes) == 1:
            return jnp.stack([each[place].reshape(()) for place in self.places])
        rates = jnp.concatenate(list(map(jnp.broadcast_to, each, sizes)))
        return rates if len(rates) == len(self.places) else rates[self.places]

    @functools.cached_property
    def _table(self) -> RateTable:
        return RateTable([flows[0].rate for flows in self.flows], self.compartments)

    def _from_terms(self, values: dict, y: AnyArray) -> Array:
        rates = [flows[0].rate for flows in self.flows]
        if sum(len(one.coefficients) for one in rates) > _MOST_TRACED_TERMS:
            return jnp.asarray(self._table.net_and_gross(values, y, jnp)[0])
        evaluate = Evaluator(
            values | dict(zip(self.compartments, jnp.unstack(y), strict=True)), jnp
        )
        return jnp.array([evaluate(one) for one in rates], float)


def _vanishes_with(name: object, rate: Terms) -> bool:
    return all(name in vanishing_names(product) for product in rate.coefficients)


def _unclear(why: str) -> NoReturn:
    raise InputError(
        f"The equations give no clear jumps: {why}. State the model as flows, each with its "
        "`from`, `to` and `rate`."
    )


def _require_no_hidden_terms(model: AbstractModel) -> None:
    """Refuse a gain and a loss that merge for being typed with numbers, as in 0.3*I - 0.2*I."""
    literals: dict[str, float] = {}
    flows = flows_as_terms(model, literals)
    numbers = {name: constant(value) for name, value in literals.items()}
    for flow in flows:
        signs: dict[Product, bool] = {}
        for term in flow.rate.items():
            for product, number in substituted_terms(Terms([term]), numbers).items():
                if signs.setdefault(product, number > 0) != (number > 0):
                    _unclear(f"a gain and a loss of {flow.target} differ only in their numbers")


def _lessens(loss: Product, gain: Transfer, infections: Terms) -> bool:
    """Whether a loss is a share of a gain that does not arrive, as with p in (1 - p)*births."""
    for part in gain.rate.coefficients:
        if not (part and set(dict(part)) <= set(dict(loss))):
            continue
        if gain.target not in names_in_product(tuple(one for one in loss if one not in part)):
            return True
        if gain.target in names_in_product(part):
            if loss in infections.coefficients:
                return True
            _unclear(f"the crowding of {gain.target} may be fewer births or more deaths")
    return False


def _with_shares(transfers: Sequence[Transfer], structure: ModelStructure) -> Iterator[Transfer]:
    """Take a loss that only lessens an inflow from that inflow, since nobody leaves by it."""
    new = {one.target: one.rate for one in structure.flows if isinstance(one, Infection)}
    inflows = [one for one in transfers if not one.source]
    for one in transfers:
        for gain in (gain for gain in inflows if gain.target == one.source):
            infections = new.get(one.source, Terms())
            share = one.rate.where(functools.partial(_lessens, gain=gain, infections=infections))
            yield from (replace(gain, rate=-share), replace(one, source=None, rate=share))
            one = replace(one, rate=one.rate - share)
        yield one


def _flows_of_equations(model: AbstractModel, structure: ModelStructure) -> list[Flow]:
    _require_no_hidden_terms(model)
    events = event_names(model)
    transfers = [one for one in structure.transfers if one.rate.reads.isdisjoint(events)]
    for one in transfers:
        if not (one.certain or {one.source, one.target} <= structure.stated):
            _unclear(f"what {one.target} gains may or may not be part of what {one.source} loses")
    flows = [
        Infection(one.source, one.target, one.rate, f"new_{one.target}")
        if one.infection
        else Flow(one.source, one.target, one.rate)
        for one in _with_shares(transfers, structure)
        if one.rate and one.source != one.target
    ]
    left = {
        name: terms.where(lambda product: names_in_product(product).isdisjoint(events))
        for name, terms in structure.equations.items()
    }
    for flow in flows:
        for name, sign in ((flow.source, 1.0), (flow.target, -1.0)):
            left |= {one: left[one] + constant(sign) * flow.rate for one in members(name)}
    for name in (name for name, terms in left.items() if terms):
        _unclear(f"the terms of {name} do not match those of the others")
    return flows


def _joined(flows: Sequence[Flow]) -> list[list[int]]:
    """Group the flows that are one jump: the same rate, and no compartment in common."""
    groups: list[list[int]] = []
    by_rate: dict[str, list[list[int]]] = {}
    # Only a flow that someone takes can have others go with it, so those come first.
    leads = [bool(one.source) and _vanishes_with(one.source, one.rate) for one in flows]
    for place in sorted(range(len(flows)), key=lambda place: not leads[place]):
        flow, same = flows[place], by_rate.setdefault(flows[place].rate.key, [])
        ends = {flow.source, flow.target} - {None}
        for group in same:
            if all(ends.isdisjoint((flows[one].source, flows[one].target)) for one in group):
                group.append(place)
                break
        else:
            groups.append([place])
            same += groups[-1:] if leads[place] and flow.rate else []
    return sorted(groups)


def _summed(groups: Iterable[Sequence[Flow]]) -> tuple[tuple[Flow, ...], ...]:
    """Add up the jumps that do the same, since one term of a rate alone may be negative."""
    found: dict[tuple, tuple[Flow, ...]] = {}
    for group in groups:
        key = tuple((type(one), one.source, one.target) for one in group)
        rate = group[0].rate + (found[key][0].rate if key in found else Terms())
        found[key] = tuple(replace(one, rate=rate) for one in group)
    return tuple(found.values())


_known = weakref.WeakKeyDictionary[ModelStructure, Jumps]()


@functools.singledispatch
def stated_stoichiometries(model: AbstractModel) -> list[str]:
    """List the numbers other than 1 that a flow says its reaction moves at once."""
    return []


def jumps_of(model: Model) -> Jumps:
    """Read a model's jumps, or refuse a model that has no clear ones."""
    if (structure := structure_of(model)) not in _known:
        _known[structure] = _read(model, structure)
    return _known[structure]


def _read(model: Model, structure: ModelStructure) -> Jumps:
    for name in (one.total for one in structure.populations if one.total):
        raise InputError(
            f"{name} is a total with an equation of its own, so by chance it would part from its "
            "members. Make it a definition: the sum of those."
        )
    if several := stated_stoichiometries(model):
        raise InputError(
            f"A jump moves one individual, and a flow has the stoichiometry {several[0]}. If they "
            "may move one by one, remove that key from the model file, which convert writes."
        )
    has_equations = any(isinstance(one, Balance) for one in structure.flows)
    flows = (
        _flows_of_equations(traced_model(model), structure) if has_equations else structure.flows
    )
    if not flows:
        raise InputError("Nothing in the model changes, so it has no jumps.")
    places = _joined(flows)
    groups = tuple(tuple(flows[place] for place in own) for own in places)
    if has_equations:
        return Jumps(structure.compartments, _summed(groups), None)
    return Jumps(structure.compartments, groups, np.array([own[0] for own in places]))
