"""How the model was read, for the user to see and to correct."""

from dataclasses import dataclass

import numpy as np

from hbvjax.common.errors import listing
from hbvjax.common.notices import Code, Notice
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.model.model import Model
from hbvjax.model.values import initial_numbers
from hbvjax.structure.derived import structure_of
from hbvjax.structure.kind import Kind, kind_of
from hbvjax.structure.populations import Population, linked
from hbvjax.structure.tracing import symbol_values

from .memory.totals import are_not_conserved
from .period import period_of
from .system import is_periodic, system_of


@dataclass(frozen=True)
class ConservedTotal:
    weights: dict[str, float]
    value: float

    def __str__(self) -> str:
        def term(name: str, weight: float) -> str:
            multiple = name if abs(weight) == 1 else f"{abs(weight):.6g} {name}"
            return f"{'-' if weight < 0 else '+'} {multiple}"

        terms = " ".join(term(name, weight) for name, weight in self.weights.items())
        return f"{terms.removeprefix('+ ')} = {self.value:.6g}"


@dataclass(frozen=True)
class StructureSummary(Tabular):
    """A model's populations, counters, conserved totals and (source, target) transfers."""

    populations: tuple[Population, ...]
    counters: tuple[str, ...]
    conserved: tuple[ConservedTotal, ...]
    transfers: tuple[tuple[str, str], ...]
    period: float | None

    def rows(self) -> list[tuple[str, str]]:
        rows = []
        for one in self.populations:
            members = listing(one.compartments)
            text = members if one.name == listing(one.compartments, 6) else f"{one.name}: {members}"
            rows.append(("Population", f"{text}; its total is {one.total}" if one.total else text))
        if self.counters:
            rows.append(("Counters, which no rate reads", listing(self.counters)))
        rows += [("Conserved", str(total)) for total in self.conserved]
        if self.transfers:
            rows.append(("Transfers", listing((f"{a} to {b}" for a, b in self.transfers), 20)))
        if self.period is not None:
            rows.append(("Period", f"{self.period:.6g}"))
        return rows

    def to_frame(self) -> Frame:
        return frame(self.rows(), columns=["what", "as read"])


def structure_summary(model: Model) -> StructureSummary:
    structure, initial = structure_of(model), initial_numbers(model)
    periodic = is_periodic(model)
    times = (
        [model.span[0] + share * float(period_of(model)) for share in (0.37, 0.81)]
        if periodic
        else [None]
    )
    values = [symbol_values(model, t, events=1.0) for t in times]
    members = structure.membership.sum(0) > 0
    totals = structure.conserved(*values, among=members)
    if kind_of(model) is not Kind.ODE:
        totals = totals[~are_not_conserved(system_of(model, np), totals)]
    return StructureSummary(
        populations=structure.populations,
        counters=structure.counters,
        conserved=tuple(
            ConservedTotal(
                dict(zip(structure.names(row != 0), row[row != 0].tolist(), strict=True)),
                float(row @ initial),
            )
            for row in totals
        ),
        transfers=tuple(
            dict.fromkeys(
                (t.source, t.target) for t in structure.transfers if t.source and t.target
            )
        ),
        period=float(period_of(model)) if periodic else None,
    )


def structure_warnings(model: Model) -> list[Notice]:
    """Warn where an uncertain transfer decides the disease-free number of susceptibles."""
    structure, initial = structure_of(model), initial_numbers(model)
    sure = (
        (t.source, t.target) for t in structure.transfers if t.certain and t.source and t.target
    )
    groups = [structure.mask(group) for group in linked(structure.compartments, sure)]
    unattached = np.any(
        [g & ~(g & ~structure.is_infected & structure.is_coupled).any() for g in groups], axis=0
    )
    unattached &= structure.origins.any(1) & ~structure.mask(structure.stated)
    rows = structure.table_without_infection.coefficients(symbol_values(model)).net[len(initial) :]
    is_closed = ~rows.any(1) @ structure.membership
    matters = initial > 1e-4 * (structure.sizes @ initial) @ structure.membership
    names = structure.names(unattached & is_closed & matters)
    if not names or model.disease_free() is not None:
        return []
    text = (
        f"Those who start in {listing(names)} are taken for members of the host population, and "
        "counted as susceptible at the disease-free state. If they are virions or a reservoir, "
        "list the populations under [structure]."
    )
    return [Notice(Code.STRUCTURE_UNCERTAIN, text)]
