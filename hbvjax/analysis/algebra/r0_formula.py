"""R0 as a formula, where SymPy finds a short one quickly."""

import numpy as np
import sympy
from sympy.polys.matrices import DomainMatrix

from hbvjax.analysis.equilibria.states import disease_free
from hbvjax.analysis.system import is_periodic
from hbvjax.analysis.threshold.reproduction import r0
from hbvjax.common.errors import ComputationError
from hbvjax.model.base import held_time, with_values
from hbvjax.model.flows import Infection
from hbvjax.model.model import Model
from hbvjax.model.symbolic import Symbolic, symbolic
from hbvjax.runtime.deadline import OutOfTime, deadline
from hbvjax.structure.derived import structure_of

_SECONDS = 5.0
_LONGEST = 120
_MOST_INFECTED = 8


def _derive(model: Model, system: Symbolic, empty: list[str], growing: bool) -> list[sympy.Expr]:
    def whole(expression: sympy.Expr) -> sympy.Expr:
        for _ in system.definitions:
            expression = expression.xreplace(system.definitions)
        return sympy.nsimplify(expression, rational=True)

    sick = [sympy.Symbol(name) for name in model.infected]
    infections = [flow for flow in system.flows if isinstance(flow, Infection)]
    new = sympy.Matrix([
        whole(sympy.Add(*(f.rate for f in infections if f.target == n))) for n in model.infected
    ])  # fmt: skip
    rates = sympy.Matrix([whole(system.equations[name]) for name in model.infected])
    zero = dict.fromkeys(map(sympy.Symbol, empty), sympy.S.Zero)
    gains, losses = (part.jacobian(sick).xreplace(zero) for part in (new, new - rates))
    if growing:
        structure = structure_of(model)
        hosts = structure.names(structure.sizes[structure.hosts.argmax()] > 0)
        change = whole(sympy.Add(*(system.equations[name] for name in hosts)))
        growth = (change / sympy.Add(*map(sympy.Symbol, hosts))).xreplace(zero)
        losses += sympy.cancel(growth) * sympy.eye(len(sick))
    # Standing one symbol for each sum keeps the inverse short, as k1, k2, ... do in a paper.
    sums = {e: sympy.Dummy() for e in (*losses.diagonal(), *gains) if e != 0 and not e.is_Atom}
    gains, losses = (matrix.applyfunc(lambda e: sums.get(e, e)) for matrix in (gains, losses))
    inverse = DomainMatrix.from_Matrix(losses).to_field().inv().to_Matrix()
    rows = [i for i in range(len(sick)) if any(gains.row(i))]
    matrix = (gains * inverse)[rows, rows].applyfunc(sympy.factor)
    restore = {dummy: sympy.factor(entry) for entry, dummy in sums.items()}
    candidates = [matrix.trace(), *matrix.diagonal()]
    if len(rows) == 2:
        half = matrix.trace() / 2
        candidates.append(half + sympy.sqrt(sympy.factor(half**2 - matrix.det())))
    return [_with_shares(sympy.factor(c).xreplace(restore)) for c in candidates]


def _with_shares(formula: sympy.Expr) -> sympy.Expr:
    """Write (1 - p) where SymPy has -(p - 1)."""
    held = {name: sympy.Dummy() for name in formula.free_symbols}
    formula = sympy.factor_terms(formula.xreplace({p - 1: -share for p, share in held.items()}))
    return formula.xreplace({share: 1 - p for p, share in held.items()})


def _agrees(model: Model, formula: sympy.Expr) -> bool:
    values = {**model.parameters, **disease_free(model).state, "t": held_time(model) or 0.0}
    number = formula.xreplace({sympy.Symbol(n): sympy.Float(float(v)) for n, v in values.items()})
    return bool(number.is_real and abs(float(number) - r0(model)) <= 1e-8 * r0(model))


def r0_formula(model: Model) -> sympy.Expr:
    """R0 as a SymPy expression, in which compartments stand for their disease-free values.

    It is checked against the numerical R0, here and at nearby parameters. Where there is no short
    formula, or none is found in five seconds, this raises `ComputationError`.

    Args:
        model: A model whose flows are plain arithmetic.
    """
    resting = disease_free(model)
    if is_periodic(model):
        raise ComputationError("The R0 of a periodic model has no formula in general.")
    if len(model.infected) > _MOST_INFECTED:
        raise ComputationError(f"No formula is sought above {_MOST_INFECTED} infected classes.")
    random = np.random.default_rng(0)
    nearby = with_values(model, {
        name: value * random.uniform(0.9, 1) if value else np.float64(random.uniform(1e-3, 2e-3))
        for name, value in model.parameters.items()
    })  # fmt: skip
    empty = [n for n, value in disease_free(nearby).state.items() if value == resting.state[n] == 0]
    system = symbolic(model)
    try:
        with deadline(_SECONDS):
            candidates = _derive(model, system, empty, resting.proportions)
    except OutOfTime:
        raise ComputationError("SymPy found no formula for R0 within five seconds.") from None
    for formula in candidates:
        if sympy.count_ops(formula) <= _LONGEST and all(
            _agrees(m, formula) for m in (model, nearby)
        ):
            return formula
    raise ComputationError("R0 has no formula short enough to read.")
