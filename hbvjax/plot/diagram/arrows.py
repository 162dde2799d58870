"""The arrows of a flow diagram."""

import enum
from collections.abc import Iterator
from typing import NamedTuple

import sympy

from hbvjax.expressions.from_sympy import is_negative
from hbvjax.model.flows import Balance, Infection
from hbvjax.model.symbolic import SymbolicModel
from hbvjax.structure.as_symbols import as_symbols
from hbvjax.structure.derived import structure_of
from hbvjax.structure.tracing import event_names, symbol_values

_MOST_EXPANDED = 60  # operations


class ArrowKind(enum.StrEnum):
    FLOW = "flow"
    INFECTION = "infection"
    EVENT = "event"


class Arrow(NamedTuple):
    """An arrow of the diagram. An end of None is outside.

    `rate` is the whole flux, or all that an event moves.
    """

    source: str | None
    target: str | None
    rate: sympy.Expr
    kind: ArrowKind


def _products(rate: sympy.Expr, system: SymbolicModel) -> set[sympy.Expr]:
    """Return the terms of a rate that is multiplied out. A very long rate counts as one term."""
    rate = system.written_out(rate)
    is_short = sympy.count_ops(rate) <= _MOST_EXPANDED
    return set(sympy.Add.make_args(sympy.expand_mul(rate) if is_short else rate))


def _merged(arrows: list[Arrow]) -> list[Arrow]:
    """Add up the arrows between each pair of ends, keeping those of events apart."""
    groups: dict[tuple[str | None, str | None, bool], list[Arrow]] = {}
    for one in arrows:
        groups.setdefault((one.source, one.target, one.kind is ArrowKind.EVENT), []).append(one)
    merged = []
    for group in groups.values():
        kind = max((one.kind for one in group), key=lambda kind: kind is ArrowKind.INFECTION)
        merged.append(group[0]._replace(rate=sympy.Add(*(one.rate for one in group)), kind=kind))
    return [one for one in merged if one.rate != 0 and one.source != one.target]


class _TypedEquations:
    """Rewrites the transfers that were found in equations in the user's own terms."""

    def __init__(self, system: SymbolicModel):
        self._system = system
        self._terms = {name: sympy.Add.make_args(one) for name, one in system.equations.items()}
        self._infections = {
            (flow.target, term)
            for flow in system.flows
            if isinstance(flow, Infection)
            for term in sympy.Add.make_args(flow.rate)
        }

    def _gains_hidden_in(self, loss: Arrow) -> Iterator[Arrow]:
        """Yield the inflows that have cancelled against an outflow, as infected births do."""
        negated = _products(-loss.rate, self._system)
        for term in self._terms[str(loss.source)]:
            if not is_negative(term) and _products(term, self._system) <= negated:
                kind = (
                    ArrowKind.INFECTION
                    if (loss.source, term) in self._infections
                    else ArrowKind.FLOW
                )
                yield Arrow(None, loss.source, self._system.written_out(term), kind)

    def _whole_shares(self, arrow: Arrow, arrows: list[Arrow]) -> Iterator[Arrow]:
        """Complete a transfer whose share is a definition, as q is in q*g*A.

        Such a transfer may have been matched only in part.
        """
        source, target, rate, _ = arrow
        matched = _products(rate, self._system)
        inflows = (one.rate for one in arrows if (one.source, one.target) == (None, target))
        entering = _products(sympy.Add(*inflows), self._system)
        for term in self._terms[str(target)]:
            own, factors = _products(term, self._system), set(sympy.Mul.make_args(term))
            is_a_share = (
                sympy.Symbol(str(source)) in factors and factors & self._system.definitions.keys()
            )
            for part in own - matched if is_a_share and own & matched else ():
                yield from (arrow._replace(rate=part), Arrow(source, None, -part, ArrowKind.FLOW))
                if part in entering:
                    yield Arrow(None, target, -part, ArrowKind.FLOW)
                else:
                    yield Arrow(target, None, part, ArrowKind.FLOW)

    def _as_inflows(self, arrow: Arrow, fed: set[str | None]) -> list[Arrow]:
        """Turn a loss that does not depend on its class's size into a smaller inflow."""
        source, target, rate, _ = arrow
        if source not in fed or rate.has(sympy.Symbol(str(source))):
            return [arrow]
        born = [arrow._replace(source=None)] if target else []
        return [Arrow(None, source, -rate, ArrowKind.FLOW), *born]

    def _as_typed(self, arrow: Arrow) -> Arrow:
        """Write an arrow's rate by the terms of the equations wherever they make it up."""
        left, typed = _products(arrow.rate, self._system), list[sympy.Expr]()
        losses = (-term for term in self._terms.get(str(arrow.source), ()))
        passed_on = (-term for terms in self._terms.values() for term in terms if not arrow.target)
        for term in (*self._terms.get(str(arrow.target), ()), *losses, *passed_on):
            if (own := _products(term, self._system)) <= left:
                left, typed = left - own, [*typed, term]
        return arrow._replace(rate=sympy.Add(*typed, *left))

    def arrows(self, transfers: list[Arrow]) -> list[Arrow]:
        fed = {one.target for one in transfers if not one.source}
        arrows = _merged([part for one in transfers for part in self._as_inflows(one, fed)])
        inner = [one for one in arrows if one.source and one.target and one.kind is ArrowKind.FLOW]
        arrows = _merged([*arrows, *(p for one in inner for p in self._whole_shares(one, arrows))])
        for loss in [one for one in arrows if not one.target]:
            for gain in self._gains_hidden_in(loss):
                arrows += [gain, loss._replace(rate=gain.rate)]
        return list(map(self._as_typed, _merged(arrows)))


def arrows_of(system: SymbolicModel) -> list[Arrow]:
    """Return the arrows of a model's diagram, those of events included."""
    model = system.model
    numbers, events = symbol_values(model, events=1.0), event_names(model)
    is_typed_as_equations = any(isinstance(flow, Balance) for flow in system.flows)
    of_events, found = [], []
    for one in structure_of(model).transfers:
        if not one.rate.reads.isdisjoint(events):
            of_events.append(
                Arrow(one.source, one.target, as_symbols(one.rate, numbers), ArrowKind.EVENT)
            )
        elif is_typed_as_equations:
            kind = ArrowKind.INFECTION if one.infection else ArrowKind.FLOW
            found.append(Arrow(one.source, one.target, as_symbols(one.rate, numbers), kind))
    if is_typed_as_equations:
        return _merged([*_TypedEquations(system).arrows(found), *of_events])
    for flow in system.flows:
        kind = ArrowKind.INFECTION if isinstance(flow, Infection) else ArrowKind.FLOW
        found.append(Arrow(flow.source, flow.target, flow.rate, kind))  # type: ignore[arg-type]
    return _merged([*found, *of_events])
