"""A model's conditions as systems of equations in the unknowns alone."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from hbvjax.common.errors import InputError, listing
from hbvjax.expressions.evaluation import incidence_key
from hbvjax.expressions.from_sympy import exact, exact_number
from hbvjax.fitting.settings.assignment import Assignment
from hbvjax.model.base import held_time, replaced_initial_values, varying_in
from hbvjax.model.closures import with_quantities
from hbvjax.model.events import Events
from hbvjax.model.groups import flows_named
from hbvjax.model.model import Model
from hbvjax.model.quantities import Quantity, counted_flows, over_time
from hbvjax.model.symbolic import NOT_ARITHMETIC, TIME, on_symbols, symbolic, symbolic_state
from hbvjax.structure.delays import find_delays
from hbvjax.structure.kind import require_ode


class Experiment(NamedTuple):
    """One condition. Its symbols are the time, the compartments, and the unknowns."""

    rates: tuple[sympy.Expr, ...]
    initial: tuple[sympy.Expr, ...]
    outputs: tuple[sympy.Expr, ...]


class Experiments(NamedTuple):
    """The distinct conditions. `factors` are sums in the equations, such as 1 - u or mu + gamma.

    An unknown is a dummy symbol, since an initial value has the name of its compartment. `known`
    has the value of each other name in the `factors`.
    """

    compartments: tuple[str, ...]
    start: sympy.Expr
    unknowns: dict[str, sympy.Dummy]
    each: list[Experiment]
    factors: list[sympy.Expr]
    known: dict[sympy.Symbol, sympy.Expr]


def _require_smooth(model: Model) -> None:
    if Events(model).all:
        raise InputError(
            "Identifiability needs a model without events or doses. Give the first dose as an "
            "initial value, or hold the model at one time with --at."
        )
    if series := varying_in(model):
        raise InputError(
            f"Identifiability needs smooth rates, and these are series: {listing(series)}. Give "
            "each one value (--set), or hold the model at one time with --at."
        )


def _values(
    model: Model, assignment: Assignment, unknowns: Sequence[sympy.Dummy]
) -> Iterator[dict[str, sympy.Expr]]:
    """Do on symbols what an assignment does on numbers, for each of its conditions."""
    own = {n: exact_number(float(v)) for n, v in (model.parameters | model.initial_state).items()}
    numbers = map(exact_number, assignment.numbers.tolist())
    pool = [*unknowns, *(own[name] for name in assignment.sources), *numbers]
    parameters = {name: own[name] for name in model.parameters}
    for column, places in enumerate(assignment.places.T):
        gathered = parameters | {n: pool[p] for n, p in zip(assignment.names, places, strict=True)}
        worked_out = {
            name: exact(formula(model.span[0], gathered))
            for (name, formula), applies in zip(
                assignment.formulae, assignment.applies, strict=True
            )
            if applies[column]
        }
        unset = {name for name, is_set in assignment.is_set.items() if not is_set[column]}
        yield {name: one for name, one in (gathered | worked_out).items() if name not in unset}


def experiments_of(
    model: Model,
    names: Sequence[str],
    assignment: Assignment,
    outputs: Sequence[Quantity],
    is_observed: np.ndarray,
) -> Experiments:
    """Write out each condition. `is_observed` marks the outputs of each, on its second axis.

    An incidence stands for its flow's rate, which perfect counts would show.
    """
    require_ode(model, "Structural identifiability")
    if late := find_delays(*with_quantities(model, outputs)):
        raise InputError(f"Structural identifiability cannot follow the delay {late.labels[0]}.")
    if keys := over_time(outputs).keys:
        raise InputError(f"Structural identifiability cannot follow {keys[0]}.")
    _require_smooth(model)
    system = symbolic(model)
    rates = {
        incidence_key(name): sympy.Add(
            *(one.rate for one in flows_named(model, name, system.flows))
        )
        for name in counted_flows(outputs)
    }
    x, total = symbolic_state(model, rates), sympy.Add(*map(sympy.Symbol, model.compartments))
    try:
        seen = [exact(output(TIME, x)) for output in outputs]
        initial = {name: exact(one) for name, one in on_symbols(model).initial_state.items()}
    except NOT_ARITHMETIC as error:
        raise InputError("An output or initial value uses more than plain arithmetic.") from error
    initial |= {n: exact_number(float(one)) for n, one in replaced_initial_values(model).items()}
    written = [system.written_out(one) for one in (*system.equations.values(), *seen)]
    words = {} if "total" in (*model.parameters, *model.compartments) else {"total": total}
    words |= {} if (held := held_time(model)) is None else {TIME.name: exact_number(float(held))}
    written = [one.xreplace({sympy.Symbol(n): v for n, v in words.items()}) for one in written]

    unknowns, count = {name: sympy.Dummy(name) for name in names}, len(model.compartments)
    each: dict[Experiment, None] = {}
    for values, marks in zip(
        _values(model, assignment, [*unknowns.values()]), is_observed.T, strict=True
    ):
        meanings = {sympy.Symbol(name): values[name] for name in model.parameters}
        own = [one.xreplace(meanings) for one in written]
        first = (values.get(n, initial[n].xreplace(meanings)) for n in model.compartments)
        kept = (one for one, is_kept in zip(own[count:], marks, strict=True) if is_kept)
        each[Experiment(tuple(own[:count]), tuple(first), tuple(kept))] = None

    known = {sympy.Symbol(n): exact_number(float(v)) for n, v in model.parameters.items()}
    shared = {sympy.Symbol(name): one for name, one in unknowns.items() if name in model.parameters}
    sums = _sums([*written, *initial.values()], known, model.compartments)
    factors = [one.xreplace(shared) for one in sums]
    start = exact_number(float(model.span[0]))
    return Experiments(model.compartments, start, unknowns, list(each), factors, known)


def _sums(
    expressions: Sequence[sympy.Expr],
    parameters: Mapping[sympy.Symbol, object],
    names: Sequence[str],
) -> list[sympy.Expr]:
    """Find the sums and functions of parameters, and each compartment's whole rate of loss."""
    parts = [part for one in expressions for part in one.atoms(sympy.Add, sympy.Function)]
    for name, rate in zip(map(sympy.Symbol, names), expressions, strict=False):
        losses = (-term / name for term in sympy.Add.make_args(rate))
        parts.append(sympy.Add(*(one for one in losses if one.free_symbols <= parameters.keys())))
    own = {one for one in parts if one.free_symbols and one.free_symbols <= parameters.keys()}
    return sorted(
        (one for one in own if not one.is_Mul and not one.is_Atom), key=sympy.default_sort_key
    )
