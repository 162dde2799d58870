"""Everything that is read from a model's statement, whatever values it is given later."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from hbvjax.common.graphs import reachable
from hbvjax.model.base import AbstractModel, varying_in, with_values
from hbvjax.model.closures import traced_model
from hbvjax.model.flows import Balance, Flow
from hbvjax.model.stated import require_consistent, stated_structure, stated_values
from hbvjax.runtime.programs.fingerprint import deciding_parts

from .conserved import conserved_totals
from .populations import Population, counters_among, populations_of
from .table import Evaluator, RateTable
from .terms import Terms, constant, in_lowest_terms, substituted_terms, substitution, total
from .tracing import events_as_terms, flows_as_terms, symbol_values
from .transfers import Transfer, transfers_in


class Scalings(NamedTuple):
    """Sets of compartments that may grow together, the best first, with each one's host."""

    members: Bool[np.ndarray, "sets state"]
    hosts: Int[np.ndarray, " sets"]


@dataclass(frozen=True, eq=False)
class ModelStructure:
    """What a model's rates say about its compartments, at any values of the parameters."""

    compartments: tuple[str, ...]
    infected: tuple[str, ...]
    flows: tuple[Flow, ...]
    equations: dict[str, Terms]
    transfers: tuple[Transfer, ...]
    counters: tuple[str, ...]
    populations: tuple[Population, ...]
    stated: frozenset[str]  # the compartments whose population the user gave
    generic: dict[str, float]  # values at which nothing cancels by chance

    def mask(self, names: Iterable[object]) -> Bool[np.ndarray, " state"]:
        wanted = set(names)
        return np.array([name in wanted for name in self.compartments])

    def names(self, mask: Bool[np.ndarray, " state"]) -> tuple[str, ...]:
        return tuple(self.compartments[index] for index in np.flatnonzero(mask))

    @functools.cached_property
    def is_infected(self) -> Bool[np.ndarray, " state"]:
        """A mask of the infected compartments."""
        return self.mask(self.infected)

    @functools.cached_property
    def is_coupled(self) -> Bool[np.ndarray, " state"]:
        """A mask of the compartments that are not counters, and so feed back on the rates."""
        return ~self.mask(self.counters)

    @functools.cached_property
    def membership(self) -> Bool[np.ndarray, "populations state"]:
        """A mask of each population's compartments, with its total if it has one."""
        rows = [self.mask(one.with_total) for one in self.populations]
        return np.reshape(rows, (-1, len(self.compartments))).astype(bool)

    @functools.cached_property
    def sizes(self) -> Float[np.ndarray, "populations state"]:
        """The weights that give each population's size."""
        counted = ([one.total] if one.total else one.compartments for one in self.populations)
        rows = [self.mask(names) & self.is_coupled for names in counted]
        return np.reshape(rows, self.membership.shape).astype(float)

    @functools.cached_property
    def together(self) -> Bool[np.ndarray, "state state"]:
        """A mask of the pairs of compartments that share a population."""
        return self.membership.T.astype(float) @ self.membership > 0

    @functools.cached_property
    def hosts(self) -> Bool[np.ndarray, " populations"]:
        """A mask of the populations with both infected and uninfected, unlike virions."""
        living = self.membership & self.is_coupled
        return (living & self.is_infected).any(1) & (living & ~self.is_infected).any(1)

    @functools.cached_property
    def scalings(self) -> Scalings:
        """The candidate sets: each host with what it produces, each host alone, and everything."""
        reads = np.array([self.mask(terms.reads) for terms in self.equations.values()])
        living, others = self.membership & self.is_coupled, ~self.hosts
        reading = living.astype(float) @ reads @ living.T > 0
        follows = reachable(reading & others[:, None])
        hosts = np.flatnonzero(self.hosts)
        sets = [(living[follows[:, host]].any(0), host) for host in hosts]
        sets += [(living[host], host) for host in hosts]
        sets += [(self.is_coupled, host) for host in hosts[:1]]
        distinct = {members.tobytes(): (members, host) for members, host in sets}.values()
        members = np.reshape([members for members, _ in distinct], (-1, len(self.compartments)))
        return Scalings(members.astype(bool), np.array([host for _, host in distinct], int))

    @functools.cached_property
    def _rows(self) -> list[Terms]:
        sums = [self.names(weights > 0) for weights in self.sizes]
        totals = [total(self.equations[name] for name in names) for names in sums]
        return [*self.equations.values(), *totals]

    @functools.cached_property
    def table(self) -> RateTable:
        """The rates as numbers: a row for each compartment, then one for each population's size."""
        return RateTable(self._rows, self.compartments)

    @functools.cached_property
    def rows_without_infection(self) -> list[Terms]:
        return list(map(substitution(dict.fromkeys(self.infected, Terms())), self._rows))

    @functools.cached_property
    def table_without_infection(self) -> RateTable:
        return RateTable(self.rows_without_infection, self.compartments)

    @functools.cached_property
    def in_lowest_terms(self) -> RateTable:
        """The compartments' rates over common denominators, in which conserved totals cancel."""
        return RateTable(
            [in_lowest_terms(row) for row in self.equations.values()], self.compartments
        )

    def conserved(
        self, *values: dict[str, float], among: Bool[np.ndarray, " state"] | None = None
    ) -> Float[np.ndarray, "totals state"]:
        """Find the totals conserved at all these values, by default among the non-counters."""
        tables = map(self.in_lowest_terms.coefficients, values)
        return conserved_totals(self.is_coupled if among is None else among, *tables)

    @functools.cached_property
    def origins(self) -> Bool[np.ndarray, "state state"]:
        """The uninfected compartments that the people in each infected one came from."""
        together = self.together
        moves, infects = np.zeros((2, *together.shape), bool)
        place = {name: index for index, name in enumerate(self.compartments)}
        for one in self.transfers:
            if (
                one.source
                and one.target
                and together[ends := (place[one.target], place[one.source])]
            ):
                moves[ends] = True
                infects[ends] |= one.infection
        healthy = (
            self.is_coupled & ~self.is_infected & ~self.mask(one.total for one in self.populations)
        )
        steps, origins = (moves & self.is_infected).astype(float), np.zeros_like(together)
        for choice in (infects, moves, together & infects.any(0), together):
            # The nearest, so that people who can migrate are put back in their own patch.
            found = choice & healthy & self.is_infected[:, None]
            while (gained := found & ~origins.any(1, keepdims=True)).any():
                origins |= gained
                found = (steps @ origins > 0) & self.is_infected[:, None]
        return origins


@deciding_parts.register
def _(structure: ModelStructure) -> object:
    """Fingerprint the parts that depend on the stated values. The rest follows from the model."""
    transfers = [
        (one.source, one.target, one.infection, one.certain, one.rate.key)
        for one in structure.transfers
    ]
    return structure.compartments, structure.counters, structure.populations, transfers


def _transfers(
    model: AbstractModel, flows: list[Flow], counters: tuple[str, ...], values: dict[str, float]
) -> list[Transfer]:
    def matched(flows: list[Flow], values: dict[str, float]) -> list[Transfer]:
        size = Evaluator(values)
        return transfers_in(flows, model.compartments, model.infected, counters, size)

    transfers = matched(flows, values)
    if not any(isinstance(flow, Balance) for flow in flows):
        return transfers
    # Numbers typed into an equation merge its terms, and can hide a loss within a gain.
    literals: dict[str, float] = {}
    unmerged = matched(flows_as_terms(model, literals), values | literals)
    numbers = {name: constant(value) for name, value in literals.items()}
    for one in unmerged if literals else ():
        ends = (one.source, one.target)
        same = [other for other in transfers if (other.source, other.target) == ends]
        if one.source and one.target and one.certain and not any(other.certain for other in same):
            transfers = [other for other in transfers if other not in same]
            transfers.append(replace(one, rate=substituted_terms(one.rate, numbers)))
    return transfers


def structure_of(model: AbstractModel) -> ModelStructure:
    """Derive a model's structure, once for all models that differ only in their values."""
    steady = with_values(model, dict.fromkeys(varying_in(model), 0.0))
    leaves, tree = jax.tree.flatten(traced_model(steady))
    return _derived(tree, tuple(np.shape(leaf) for leaf in leaves))


@functools.lru_cache(maxsize=64)
def _derived(tree: jax.tree_util.PyTreeDef, shapes: tuple[tuple[int, ...], ...]) -> ModelStructure:
    model = jax.tree.unflatten(tree, [np.ones(shape) for shape in shapes])
    names, stated = model.compartments, stated_structure(model)
    require_consistent(stated, names)
    flows, pulses = flows_as_terms(model), events_as_terms(model)
    parts: dict[object, list[Terms]] = {name: [] for name in (*names, None)}
    for flow in (*flows, *pulses):
        parts[flow.source].append(-flow.rate)
        parts[flow.target].append(flow.rate)
    equations = {name: total(parts[name]) for name in names}

    random = np.random.default_rng(0)
    generic = {name: random.uniform(0.1, 0.3) for name in sorted(symbol_values(model))}
    # A share of exactly 0 or 1 would hide a transfer that the model has for other values.
    usual = {name: value * 0.999 for name, value in stated_values(model).items() if value}
    counters = counters_among(equations, model.infected, stated)
    transfers = _transfers(model, flows, counters, generic | usual)
    moved = transfers_in(pulses, names, model.infected, counters, Evaluator(generic | usual))
    transfers += [one for one in moved if one.source and one.target]
    return ModelStructure(
        compartments=names,
        infected=model.infected,
        flows=tuple(flows),
        equations=equations,
        transfers=tuple(transfers),
        counters=counters,
        populations=populations_of(equations, transfers, model.infected, counters, stated),
        stated=frozenset(name for group in stated.populations.values() for name in group),
        generic=generic,
    )
