"""Pontryagin's conditions as formulae, with H = cost + sum(lambda * dx/dt) in present value."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import sympy

from hbvjax.common.errors import listing
from hbvjax.control.constraints import Constraint, integrand_of
from hbvjax.control.delays import delays_in_control
from hbvjax.control.problem import ControlProblem, integrals_of, limits_along, limits_at_end
from hbvjax.derivation.algebra.notation import NoFormula
from hbvjax.derivation.context import DerivationContext, Formula, Part
from hbvjax.expressions.evaluation import symbolic_call
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.from_sympy import DelayedSymbol, exact, exact_number, is_negative
from hbvjax.expressions.printing.text import product_of, sum_of
from hbvjax.expressions.tree import Call, Constant, Name, Tree
from hbvjax.model.base import varying_in
from hbvjax.model.groups import groups_of
from hbvjax.model.memory.fractional import derivative_of
from hbvjax.model.quantities import Quantity
from hbvjax.model.symbolic import NOT_ARITHMETIC, TIME, shortened, symbolic, symbolic_state

from .checking import HamiltonianCheck, OptimalityConditions


@dataclass(frozen=True)
class Pontryagin:
    """The derived conditions. A control in which H is linear has a switching function, no law."""

    conditions: OptimalityConditions
    laws: dict[str, Tree | None]
    switching: dict[str, Tree]
    multipliers: dict[str, str]


def _unused_letter(symbols: Iterable[str]) -> str:
    """Choose the letter of the costates: lambda, unless another symbol has it, with any index."""
    used = set(re.findall(r"\\[A-Za-z]+", " ".join(symbols)))
    letters = (r"\lambda", r"\psi", r"\zeta", r"\Psi")
    return next((one for one in letters if one not in used), r"\tilde{\lambda}")


class Hamiltonian:
    def __init__(self, context: DerivationContext, problem: ControlProblem):
        self._context, self._notation, self._system = context, context.notation, context.system
        self._problem, self._order = problem, context.notation.order
        if delays_in_control(problem):
            system = symbolic(context.model, [*problem.controls, *varying_in(context.model)])
            opened = system.with_delays_opened
            flows = [replace(flow, rate=opened(flow.rate)) for flow in system.flows]
            definitions = {name: opened(one) for name, one in system.definitions.items()}
            self._system = replace(system, flows=flows, definitions=definitions, order=self._order)
        self._costates, letter = {}, _unused_letter(context.system.names.values())
        for name in problem.model.compartments:
            if f"lambda_{name}" in self._notation.latex:
                raise NoFormula(f"The name lambda_{name} is taken, and the costate needs it.")
            latex = f"{letter}_{{{self._notation.latex[name].strip()}}}"
            self._costates[name] = self._notation.symbol(
                (f"lambda_{name}", latex), is_variable=True
            )
        self._along = self._multipliers(limits_along(problem), ("eta", "xi", "zeta"))
        self._at_end = self._multipliers(limits_at_end(problem), ("nu", "kappa", "chi"))
        self._integrals = {text: sympy.Dummy() for text in integrals_of(problem)}

    def _multipliers(
        self, limits: Iterable[Constraint], stems: tuple[str, ...]
    ) -> dict[sympy.Symbol, Constraint]:
        return {
            self._notation.symbol(*((f"{s}_{n}", rf"\{s}_{{{n}}}") for s in stems)): limit
            for n, limit in enumerate(limits, start=1)
        }

    def _symbolic(self, quantity: Quantity) -> sympy.Expr:
        try:
            x = symbolic_state(self._context.model, self._integrals, self._system.varying)
            return self._system.with_delays_opened(exact(quantity(TIME, x)))
        except NOT_ARITHMETIC:
            raise NoFormula("A cost uses more than plain arithmetic.") from None

    def _constraint_terms(self, limits: dict[sympy.Symbol, Constraint]) -> list[sympy.Expr]:
        return [
            multiplier * (int(one.sign) * (self._symbolic(one.left) - self._symbolic(one.right)))
            for multiplier, one in limits.items()
        ]

    def _discount(self, t: sympy.Expr) -> sympy.Expr:
        rate, start = (
            exact_number(float(v)) for v in (self._problem.discount, self._problem.start)
        )
        return sympy.exp(-rate * (t - start))

    def _total_derivative(self, expression: sympy.Expr, x: sympy.Symbol) -> sympy.Expr:
        """Differentiate through the user's definitions, which keep their names."""
        derivative = _derivative(expression, x)
        for name, meaning in self._system.definitions.items():
            if expression.has(name) and self._system.written_out(meaning).has(x):
                derivative += _derivative(expression, name) * self._total_derivative(meaning, x)
        return derivative

    def _through_flows(self, x: sympy.Symbol, sign: int) -> list[sympy.Expr]:
        """The terms of sign * d/dx sum(lambda * dx/dt), with one difference of costates a flow."""
        weights: dict[sympy.Expr, sympy.Expr] = {}
        for name, costate in self._costates.items():
            for term in self._order.terms(self._system.equations[name]):
                own = -1 if is_negative(term) else 1
                derivative = sympy.factor_terms(self._total_derivative(own * term, x))
                if is_negative(derivative):
                    own, derivative = -own, -derivative
                weights[derivative] = weights.get(derivative, 0) + sign * own * costate
        derivatives: dict[sympy.Expr, list[sympy.Expr]] = {}
        for derivative, weight in weights.items():
            is_turned = -weight in derivatives
            derivatives.setdefault(-weight if is_turned else weight, []).append(
                -derivative if is_turned else derivative
            )
        terms = (
            sympy.factor_terms(shortened(sympy.Add(*own))) * w for w, own in derivatives.items()
        )
        return [term for term in terms if term != 0]

    def _delayed_in(self, costs: list[sympy.Expr]) -> list[DelayedSymbol]:
        parts = (*costs, *self._system.equations.values(), *self._system.definitions.values())
        return sorted(sympy.Tuple(*parts).atoms(DelayedSymbol), key=str)

    def _advanced(self, terms: list[sympy.Expr], lag: sympy.Expr, end: sympy.Expr) -> sympy.Expr:
        """Move the derivative of H in a delayed name one delay on, while that is in time."""
        costates = list(map(str, self._costates.values()))
        later = self._system.shifted(self._system.written_out(sympy.Add(*terms)), -lag, costates)
        return symbolic_call("<", [TIME, end - lag]) * sympy.factor_terms(later)

    def _sum(self, terms: Iterable[sympy.Expr]) -> Tree:
        parts = (one for term in terms for one in self._order.terms(term) if one != 0)
        return sum_of([self._context.tree(one) for one in parts])

    def _whole(self, cost: sympy.Expr, constraint_terms: list[sympy.Expr]) -> Tree:
        given, discount = self._problem.cost, self._discount(TIME)
        if isinstance(given, Expression) and not groups_of(self._context.model):
            running = given.tree
        else:
            running = self._context.tree(cost)
        terms = [running if discount == 1 else product_of([self._context.tree(discount), running])]
        for name, costate in self._costates.items():
            terms.append(product_of([Name(costate.name, 0), self._system.equation(name)]))
        return sum_of([*terms, *map(self._context.tree, constraint_terms)])

    def _candidates(self, derivative: sympy.Expr, u: sympy.Symbol) -> list[Tree]:
        """Return the values of the control at which dH/du is zero."""
        inside = [n for n in self._system.definitions if not self._system.written_out(n).has(u)]
        derivative = self._system.written_out(derivative, inside)
        curvature = derivative.diff(u)
        if curvature != 0 and not curvature.has(u):
            terms = (-one for one in sympy.Add.make_args(derivative.xreplace({u: sympy.S.Zero})))
            above = self._context.tree(
                sympy.factor_terms(sympy.Add(*map(_sign_moved_inside, terms)))
            )
            return [
                above if curvature == 1 else product_of([above], [self._context.tree(curvature)])
            ]
        own, others = derivative.as_independent(u, as_Add=True)[::-1]
        rest = sympy.Dummy()
        roots = (root for root in sympy.solve(own + rest, u) if not root.has(sympy.I))
        return [self._context.tree(root.xreplace({rest: others})) for root in roots]

    def derive(self, part: Part, seed: int) -> Pontryagin:
        context, problem = self._context, self._problem
        with context.algebra():
            cost, ends = self._symbolic(problem.cost), self._constraint_terms(self._at_end)
            weights_of_integrals = [
                sympy.Add(*ends).diff(integral) for integral in self._integrals.values()
            ]
            if not sympy.Tuple(*weights_of_integrals).free_symbols <= self._at_end.keys():
                raise NoFormula("A constraint is not a plain multiple of its integral.")
            integrands = (
                self._symbolic(integrand_of(context.model, one)) for one in self._integrals
            )
            constraint_terms = self._constraint_terms(self._along) + [
                p * f for p, f in zip(weights_of_integrals, integrands, strict=True)
            ]
            running = [self._discount(TIME) * cost, *constraint_terms]
            end = exact_number(float(problem.start + problem.horizon))
            final = [self._discount(TIME) * self._symbolic(problem.terminal_cost), *ends]

            def in_one(x: sympy.Symbol, sign: int) -> list[sympy.Expr]:
                return [
                    sign * self._total_derivative(one, x) for one in running
                ] + self._through_flows(x, sign)

            def derivatives(x: sympy.Symbol, sign: int) -> list[sympy.Expr]:
                late = (one for one in self._delayed_in(running) if one.stem == x.name)
                advanced = (self._advanced(in_one(one, sign), one.lag, end) for one in late)
                return [*in_one(x, sign), *advanced]

            state = list(map(sympy.Symbol, self._costates))
            gradients = {u: derivatives(sympy.Symbol(u), 1) for u in problem.controls}
            conditions = OptimalityConditions(
                self._whole(cost, constraint_terms),
                {x.name: self._sum(derivatives(x, -1)) for x in state},
                {
                    x.name: self._sum(
                        self._total_derivative(one, x).xreplace({TIME: end}) for one in final
                    )
                    for x in state
                },
                {u: self._sum(terms) for u, terms in gradients.items()},
            )
            definitions = {n.name: self._order.tree(v) for n, v in self._system.definitions.items()}
        check = HamiltonianCheck(
            problem, definitions, [s.name for s in (*self._along, *self._at_end)], seed
        )
        check.require(conditions)
        multipliers = {s.name: one.text for s, one in (self._along | self._at_end).items()}
        self._write(part, conditions, float(end))
        found = Pontryagin(conditions, dict.fromkeys(problem.controls), {}, multipliers)
        for name, terms in gradients.items():
            with context.attempt(part, f"the law for {name}"):
                self._law(part, found, check, sympy.Symbol(name), sympy.Add(*terms))
        return found

    def _law(
        self,
        part: Part,
        found: Pontryagin,
        check: HamiltonianCheck,
        u: sympy.Symbol,
        derivative: sympy.Expr,
    ) -> None:
        latex, (low, high) = self._notation.latex[u.name].strip(), self._problem.bounds[u.name]
        label = self._notation.label(
            f"dH/d{u.name}", rf"\frac{{\partial \mathcal{{H}}}}{{\partial {latex}}}"
        )
        if not self._system.written_out(derivative).has(u):
            found.switching[u.name] = found.conditions.gradients[u.name]
            text = (
                f"The Hamiltonian is linear in {u.name}, which is therefore {low:g} where this is "
                f"positive, and {high:g} where it is negative. Where it stays zero the control "
                "is singular."
            )
            part.lines += [text, Formula(label, found.switching[u.name])]
            return
        with self._context.algebra():
            candidates = self._candidates(derivative, u)
        law = next((one for one in candidates if check.is_law(u.name, one)), None)
        if law is None:
            raise NoFormula("No formula was found at which the Hamiltonian is lowest.")
        found.laws[u.name] = law
        for function, bound in (("max", low), ("min", high)):
            law = Call(function, (Constant(bound), law)) if abs(bound) < float("inf") else law
        if not any(found.laws[other] for other in found.laws if other != u.name):
            part.lines.append(
                "The optimal controls make the Hamiltonian lowest within their bounds:"
            )
        part.lines.append(Formula(self._notation.label(f"{u.name}*", f"{{{latex}}}^{{*}}"), law))

    def _write(self, part: Part, conditions: OptimalityConditions, end: float) -> None:
        label, latex = self._notation.label, self._notation.latex
        part.lines += [
            "The Hamiltonian, in present value, is",
            Formula(label("H", r"\mathcal{H}"), conditions.hamiltonian),
        ]
        for limits, kind in ((self._along, "a function of time"), (self._at_end, "a constant")):
            for multiplier, one in limits.items():
                sign = (
                    ""
                    if one.is_equality
                    else " It is never negative, and is zero unless the limit is reached."
                )
                part.lines.append(
                    f"The multiplier {multiplier} of the constraint {one.text} is {kind}.{sign}"
                )
        is_fractional = derivative_of(self._context.model) is not None
        obey = "The costates obey"
        if is_fractional:
            obey = (
                "With D the right-sided derivative of the model's kind, in the sense of Riemann "
                "and Liouville, the costates obey"
            )
        elif self._system.varying is not None:
            obey = (
                "With a comparison counted as 1 where it holds and 0 elsewhere, the costates obey"
            )
        part.lines.append(obey)
        for name, costate in self._costates.items():
            shown = self._system.derivative(name, latex[costate.name], is_right_sided=True).latex
            left = (
                label(f"-D {costate.name}", f"-{shown}")
                if is_fractional
                else label(f"d{costate.name}/dt", shown)
            )
            part.lines.append(Formula(left, conditions.costates[name]))
        nonzero = [
            name for name, value in conditions.transversality.items() if value != Constant(0.0)
        ]
        others = "every other costate" if nonzero else "every costate"
        ending = f" The transversality conditions of {listing(nonzero)} are" if nonzero else ""
        opening = f"At the horizon, t = {end:g}, the transversality condition makes {others} zero."
        part.lines.append((opening * (len(nonzero) < len(self._costates)) + ending).strip())
        if is_fractional:
            part.lines.append(
                "These conditions are on the integral whose derivative is D, and not on the "
                "costate itself, which a terminal cost makes infinite at the horizon."
            )
        for name in nonzero:
            costate = self._costates[name].name
            left = label(f"{costate}({end:g})", f"{latex[costate]}({end:g})")
            part.lines.append(Formula(left, conditions.transversality[name]))


def _derivative(expression: sympy.Expr, x: sympy.Symbol) -> sympy.Expr:
    """Differentiate away from any jump, as autodiff does."""
    plain = expression.replace(sympy.Abs, lambda inside: sympy.Max(inside, -inside, evaluate=False))
    steps = {
        one: sympy.Dummy()
        for one in plain.atoms(sympy.floor, sympy.ceiling, sympy.sign, sympy.Heaviside)
    }
    return plain.xreplace(steps).diff(x).xreplace({dummy: one for one, dummy in steps.items()})


def _sign_moved_inside(term: sympy.Expr) -> sympy.Expr:
    """Rewrite -(a - b)*x as (b - a)*x."""
    factors = list(sympy.Mul.make_args(-term))
    differences = [one for one in factors if one.is_Add and any(map(is_negative, one.args))]
    if not is_negative(term) or not differences:
        return term
    turned = max(differences, key=lambda one: "lambda_" in str(one))
    return sympy.Mul(*(-one if one is turned else one for one in factors))
