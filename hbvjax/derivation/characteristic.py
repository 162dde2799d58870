"""The characteristic equation of a model with delays, at any equilibrium and without infection."""

import jax
import numpy as np
import sympy

from hbvjax.analysis.memory.linearisation import delayed_linearisation
from hbvjax.analysis.system import System, Vector, interior_point, system_of
from hbvjax.expressions.from_sympy import DelayedSymbol, is_negative
from hbvjax.expressions.printing.text import product_of, signed_terms, sum_of
from hbvjax.expressions.tree import Call, Tree
from hbvjax.model.symbolic import symbolic
from hbvjax.structure.derived import structure_of

from .algebra.notation import NoFormula, Numbers
from .context import DerivationContext, Expected, Formula, Part, TreeMatrix, require_agreement
from .trials import values_of


def _sign_outside(factor: sympy.Expr) -> list[sympy.Expr]:
    is_turned = factor.is_Add and all(map(is_negative, factor.args))
    return [sympy.S.NegativeOne, -factor] if is_turned else [factor]


class CharacteristicEquation:
    """det(lambda I - A - sum of B exp(-lambda tau)), in the parameters and the equilibrium."""

    def __init__(self, context: DerivationContext):
        self._context, self._notation = context, context.notation
        self._structure, system = structure_of(context.model), symbolic(context.model, ())
        self._names = self._structure.names(self._structure.is_coupled)
        state = list(map(sympy.Symbol, self._names))
        rates = sympy.Matrix([system.written_out(system.equations[name]) for name in self._names])
        late = sorted(rates.atoms(DelayedSymbol), key=str)
        steady = {one: sympy.Symbol(one.stem) for one in late}
        self.root = self._notation.symbol(
            ("lambda", r"\lambda"), ("s", "s"), ("z", "z"), is_variable=True
        )
        self._present = rates.jacobian(state).xreplace(steady)
        self._delayed: dict[sympy.Expr, sympy.Matrix] = {}
        for one in late:
            matrix = self._delayed.setdefault(one.lag, sympy.zeros(len(state)))
            matrix[:, self._names.index(one.stem)] = rates.diff(one).xreplace(steady)

    def _points(self, is_free: bool) -> list[tuple[System, Vector]]:
        """List the values and states at which formulae are checked. No R0 is needed in general."""
        trials = self._context.trials
        if is_free:
            return [(one.problem.system, one.state) for one in trials]
        models = [one.model for one in trials] or [self._context.model]
        return [(system := system_of(one, np), interior_point(system, np)) for one in models]

    def _require(self, trees: list[Tree], is_free: bool, of_determinant: bool) -> None:
        """Compare formulae with autodiff: the entries of the matrix, or its determinant."""
        for system, y in self._points(is_free):
            linear = jax.device_get(delayed_linearisation(system, y))
            present, delayed, lags = linear.among(self._structure.is_coupled)
            root = 0.7 / (lags.max() or 1.0)
            total = present + np.tensordot(np.exp(-root * lags), delayed, 1)
            values = values_of(system.model) | {self.root.name: root}
            values |= zip(system.model.compartments, y.tolist(), strict=True)
            exact = Expected(total.ravel(), 1e-13 * np.abs(present).ravel())
            if of_determinant:
                exact = Expected(np.linalg.det(root * np.eye(len(total)) - total))
            require_agreement(list(map(Numbers({}, values), trees)), exact)

    def _matrix(self, factors: list[sympy.Expr]) -> sympy.Matrix:
        pairs = zip(factors, self._delayed.values(), strict=True)
        return sum((factor * one for factor, one in pairs), self._present)

    @property
    def _exponentials(self) -> list[sympy.Expr]:
        return [sympy.exp(-self.root * lag) for lag in self._delayed]

    def _rows(self, matrix: sympy.Matrix) -> TreeMatrix:
        return [
            [self._context.tree(sympy.factor_terms(one)) for one in row] for row in matrix.tolist()
        ]

    def write_matrices(self, part: Part) -> None:
        label = self._notation.label
        self._require(
            [one for row in self._rows(self._matrix(self._exponentials)) for one in row],
            False,
            False,
        )
        part.lines += [
            f"In the order {', '.join(self._names)}, with each at its value at an equilibrium, the "
            "Jacobian in the present state is",
            Formula(label("A", r"\mathbf{A}"), self._rows(self._present)),
        ]
        for number, (lag, matrix) in enumerate(self._delayed.items(), start=1):
            part.lines += [
                f"That in the state at the delay {lag} is",
                Formula(label(f"B{number}", rf"\mathbf{{B}}_{{{number}}}"), self._rows(matrix)),
            ]

    def _collected(self, block: sympy.Matrix, factors: list[sympy.Dummy]) -> Tree:
        """Write a determinant as a polynomial in the root for each product of exponentials."""
        # Each bracket stands behind a name, so that it is not multiplied out.
        block = block.applyfunc(sympy.factor_terms)
        brackets = sorted((one for one in block.atoms(sympy.Add) if not one.has(*factors)), key=str)
        hidden = {one: sympy.Dummy() for one in brackets}
        matrix = block.xreplace(hidden)
        whole = (self.root * sympy.eye(block.rows) - matrix).det(method="berkowitz")
        shown, groups = {dummy: part for part, dummy in hidden.items()}, dict[tuple, list[Tree]]()
        for (power, *counts), value in sympy.Poly(whole, self.root, *factors).terms():
            value = sympy.factor_terms(value.xreplace(shown))
            if sympy.count_ops(product := sympy.factor(value)) < 0.7 * sympy.count_ops(value):
                value = product
            value = sympy.Mul(
                *(p for one in sympy.Mul.make_args(value) for p in _sign_outside(one))
            )
            groups.setdefault(tuple(counts), []).append(
                self._context.tree(value * self.root**power)
            )
        terms: list[Tree] = []
        for counts, own in groups.items():
            lag = sum(count * one for count, one in zip(counts, self._delayed, strict=True))
            factor = self._context.tree(sympy.exp(-self.root * lag)) if any(counts) else None
            if factor is None:
                terms += own
            elif not any(is_added for is_added, _ in signed_terms(sum_of(own))):
                sizes = sum_of([term for _, term in signed_terms(sum_of(own))])
                terms.append(Call("-", (product_of([sizes, factor]),)))
            else:
                terms.append(product_of([sum_of(own), factor]))
        return sum_of(terms)

    def determinant(self, is_free: bool) -> Tree:
        """Expand the determinant, as a product over the blocks of the matrix."""
        factors = [sympy.Dummy() for _ in self._delayed]
        with self._context.algebra():
            matrix = self._matrix([*factors])
            if is_free:
                matrix = matrix.subs(dict.fromkeys(map(sympy.Symbol, self._structure.infected), 0))
            if matrix.has(sympy.nan, sympy.zoo):
                raise NoFormula("A rate has its derivative there only as a limit.")
            blocks = matrix.strongly_connected_components()
            tree = product_of(
                [self._collected(matrix.extract(one, one), factors) for one in blocks]
            )
        self._require([tree], is_free, True)
        return tree

    def formula(self, tree: Tree, is_free: bool) -> Formula:
        name, latex = self.root.name, self._notation.latex[self.root.name]
        text, mark = ("Delta0", "_{0}") if is_free else ("Delta", "")
        return Formula(self._notation.label(f"{text}({name})", rf"\Delta{mark}({latex})"), tree)
