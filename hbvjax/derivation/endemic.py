"""Endemic states: in closed form, or through the polynomial of their force of infection."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from hbvjax.analysis.equilibria.faces import Faces
from hbvjax.common.errors import listing
from hbvjax.expressions.tree import Constant, Name, Tree

from .algebra.elimination import Elimination, EliminationStep
from .algebra.notation import BySymbol, NoFormula, Numbers, precise
from .algebra.solutions import NamedSolution
from .context import TOLERANCE, DerivationContext, Formula, Part
from .threshold.disease_free import DiseaseFreeDeriver
from .threshold.rates import Rates, Term, collected, with_conservation, with_totals
from .threshold.reproduction_numbers import InfectionFormula
from .trials import Trial

_MOST_FACES = 4
_MOST_FORCES = 4
_MOST_WRITTEN_OUT = 90


@dataclass(frozen=True)
class Endemic:
    """An endemic state. It may read a `root` of the polynomial with these `coefficients`."""

    state: dict[str, Tree]
    root: str | None
    coefficients: list[Tree]
    exists: bool  # at the stated values, with no compartment negative


def _forces(rates: Rates, occupied: Sequence[sympy.Symbol]) -> dict[sympy.Symbol, list[Term]]:
    """Return the force of infection on each uninfected class."""
    forces: dict[sympy.Symbol, list[Term]] = {}
    absent = [x for x in rates.everyone if x not in occupied]
    for coefficient, driver in itertools.chain(*rates.new.values()):
        factors = sympy.Mul.make_args(driver)
        source = next((x for x in occupied if x in factors and x not in rates.infected), None)
        if source and not any(x in factors for x in absent):
            forces.setdefault(source, []).append(Term(coefficient, driver / source))
    return forces


class EndemicStates:
    def __init__(
        self,
        context: DerivationContext,
        rates: Rates,
        dfe: DiseaseFreeDeriver | None,
        infections: list[InfectionFormula],
    ):
        self._context, self._notation, self._rates = context, context.notation, rates
        self._dfe, self._infections = dfe, infections
        self._totals = rates.totals(rates.growing)
        self._count = 0

    def derive(self, part: Part) -> list[Endemic]:
        rates, found = self._rates, []
        faces = [face.occupied for face in Faces(self._context.trials[-1].problem).found]
        faces = sorted((one for one in faces if one[rates.structure.is_infected].any()), key=np.sum)
        if not faces:
            part.lines.append("There is none: the infection cannot last in this model.")
        for face in faces[:_MOST_FACES]:
            absent = [x.name for x in rates.among(rates.structure.is_coupled & ~face)]
            subject = "the endemic state" + (f" without {listing(absent)}" if absent else "")
            with self._context.attempt(part, subject):
                found.append(self._on_face(rates.among(face), f"T{subject[1:]}", part))
                self._count += 1
        if len(faces) > _MOST_FACES:
            reason = f"Only the {_MOST_FACES} with the fewest classes present are derived."
            part.left_out[f"{len(faces) - _MOST_FACES} further endemic states"] = reason
        return found

    def _starred(self, *choices: tuple[str, str]) -> sympy.Symbol:
        ending, stars = f"_star{self._count + 1 if self._count else ''}", "*" * (self._count + 1)
        marked = [(name + ending, f"{latex.strip()}^{{{stars}}}") for name, latex in choices]
        return self._notation.symbol(*marked, is_variable=True)

    def _force_symbol(self, force: sympy.Expr) -> sympy.Symbol:
        """Make a symbol for a force of infection, from the user's name for it if there is one."""
        notation, system = self._notation, self._context.system
        for name in system.definitions:
            defined = self._rates.plain(name) - notation.written_out(force)
            if sympy.expand(notation.written_out(defined)) == 0:
                return self._starred((name.name, notation.latex[name.name]))
        taken = {latex.strip() for latex in notation.latex.values()}
        usual = [("lambda", r"\lambda"), ("f", "f"), ("h", "h"), ("force", r"\mathrm{force}")]
        return self._starred(*([one for one in usual if one[1] not in taken] or usual))

    def _through(self, terms: list[Term], force: list[Term], symbol: sympy.Symbol) -> list[Term]:
        """Put the symbol in place of each multiple of the force, which makes the terms linear."""
        own, whole = collected(force), collected(terms)
        for source in self._rates.state:
            drivers = [driver * source for driver in own]
            shares = [whole.get(d, 0) / c for d, c in zip(drivers, own.values(), strict=True)]
            sizes = [self._notation.value(sympy.sympify(share)) for share in shares]
            if sizes[0] and all(abs(size / sizes[0] - 1) < 1e-40 for size in sizes):
                whole = {driver: c for driver, c in whole.items() if driver not in drivers}
                whole[symbol * source] = self._notation.simplest(shares[0])
        return [Term(coefficient, driver) for driver, coefficient in whole.items()]

    def _equations(self, occupied: list[sympy.Symbol]) -> tuple[BySymbol, list[sympy.Symbol]]:
        """Return the equations of the compartments and the forces, and the forces' symbols."""
        rates = self._rates
        forces: BySymbol = {}
        terms = {x: rates.new[x] + rates.others[x] for x in occupied}
        for source, force in _forces(rates, occupied).items():
            drivers = {term.driver for term in itertools.chain(*terms.values())}
            if any(term.driver * source in drivers for term in force):
                if len(forces) == _MOST_FORCES:
                    raise NoFormula(f"It has more than {_MOST_FORCES} forces of infection.")
                symbol = self._force_symbol(rates.sum_of(force))
                forces[symbol] = rates.sum_of(force) - symbol
                terms = {x: self._through(own, force, symbol) for x, own in terms.items()}
        absent = {x: sympy.S.Zero for x in rates.everyone if x not in occupied}
        changes = {x: rates.sum_of(own) - rates.exits[x] * x for x, own in terms.items()}
        changes, forces = (
            {x: with_totals(one, self._totals).xreplace(absent) for x, one in equations.items()}
            for equations in (changes, forces)
        )
        return with_conservation(changes, self._totals) | forces, list(forces)

    def _r0_forms(self, occupied: list[sympy.Symbol]) -> Callable[[sympy.Expr], list[sympy.Expr]]:
        """Return a function that takes R0 - 1, R0 or a disease-free value out of a formula."""
        notation, rates = self._notation, self._rates
        present = np.array([x in occupied for x in rates.infected])
        own = [one for one in self._infections if present[one.block.core].all()]
        if len(own) != 1 or own[0].rank > 2 or own[0].polynomial is None or self._dfe is None:
            return lambda closed: []
        number, rank, polynomial = own[0].number, own[0].rank, own[0].polynomial
        # Each table maps a factor that may be taken out to what it stands for. With the roots
        # R0 and T - R0, the polynomial at 1 is -(R0 - 1)(R0 + 1 - T).
        trace, power = -polynomial.coeff(number, 1), number**rank
        excess = power - 1 if rank == 1 or trace == 0 else (number - 1) * (number + 1 - trace)
        tables = [{excess: -polynomial.xreplace({number: sympy.S.One})}]
        if excess == power - 1:
            tables.append({power: power - polynomial, 1 / power: 1 / (power - polynomial)})
        tables.append({symbol: symbol for symbol in self._dfe.symbols.values()})
        basic = {*rates.exits.values(), *(total.value for total in self._totals)}
        derived = [x for x in notation.meanings if x.name in notation.latex and x not in basic]

        def best(closed: sympy.Expr, opened: list[sympy.Symbol] | None) -> sympy.Expr:
            def plain(value: sympy.Expr) -> sympy.Expr:
                return notation.factored(notation.written_out(value, opened))

            choices = [[1, *(name / plain(v) for name, v in table.items())] for table in tables]
            whole = plain(closed)
            return min(
                (sympy.Mul(whole, *one) for one in itertools.product(*choices)), key=notation.size
            )

        def forms(closed: sympy.Expr) -> list[sympy.Expr]:
            found = [best(closed, derived)]
            meanings = sympy.Tuple(closed, *tables[0].values())
            if notation.size(notation.written_out(meanings)) <= _MOST_WRITTEN_OUT:
                found.append(best(closed, None))
            return list(map(notation.with_common_factors, found))

        return forms

    def _polynomial(
        self, step: EliminationStep, solution: NamedSolution, occupied: list[sympy.Symbol]
    ) -> list[sympy.Symbol]:
        """Name a polynomial's coefficients, the highest first and positive."""
        notation, names = self._notation, list[sympy.Symbol]()
        sign = -1 if notation.value(step.coefficients[0].xreplace(solution.symbols)) < 0 else 1
        for power, value in enumerate(reversed(step.coefficients)):
            value = notation.factored(sign * value.xreplace(solution.symbols))
            forms = [
                notation.with_common_factors(value),
                *(() if power else self._r0_forms(occupied)(value)),
            ]
            self._context.tree(value := notation.with_named_brackets(notation.shortest(forms)))
            choices = [(f"{stem}{power}", f"{stem}_{{{power}}}") for stem in "ABCPQ"]
            names.insert(0, notation.define(notation.symbol(*choices), value))
        return names

    def _on_face(self, occupied: list[sympy.Symbol], subject: str, part: Part) -> Endemic:
        context, notation = self._context, self._notation
        with context.algebra():
            equations, forces = self._equations(occupied)

            def symbol_for(x: sympy.Symbol) -> sympy.Symbol:
                return x if x in forces else self._starred((x.name, notation.latex[x.name]))

            solution = NamedSolution(notation, symbol_for, self._r0_forms(occupied))
            steps = Elimination(
                equations, occupied=True, last=forces, may_be_zero=context.zeros
            ).steps()
            root, coefficients = None, []
            for step in steps:
                if len(step.coefficients) == 2:
                    solution.add(step.unknown, step.root)
                    continue
                if root is not None:
                    raise NoFormula("It needs the roots of more than one polynomial.")
                coefficients = self._polynomial(step, solution, occupied)
                root = solution.symbols[step.unknown] = symbol_for(step.unknown)
                notation.values[root] = precise(1.0)
        state = {
            x.name: context.tree(notation.meanings.get(solution.symbols[x], solution.symbols[x]))
            if x in occupied
            else Constant(0.0)
            for x in self._rates.state
        }
        trees: list[Tree] = [Name(one.name, 0) for one in coefficients]
        exists = self._check(state, root, trees)
        unit = ", in proportions of the population," if self._rates.growing.any() else ""
        shown = [s for x, s in solution.symbols.items() if s != root and x not in forces]
        if root is None:
            part.lines += [f"{subject}{unit} is", *map(context.definition, shown)]
        else:
            what = "its force of infection" if root in forces else root.name
            terms = [one * root**power for power, one in enumerate(reversed(coefficients))]
            notation.order.learn_sum(terms[::-1])
            part.lines += [
                f"{subject}{unit} has {what} among the positive roots of",
                Formula(Constant(0.0), context.tree(sympy.Add(*terms))),
                *map(context.definition, coefficients),
                "and then",
                *map(context.definition, shown),
            ]
        if not exists:
            part.lines.append("At the present values it does not exist: a class would be negative.")
        return Endemic(state, root and root.name, trees, exists)

    def _check(
        self, state: dict[str, Tree], root: sympy.Symbol | None, coefficients: list[Tree]
    ) -> bool:
        """Check that every rate is zero, and return whether the state exists as stated."""
        states = [
            list(self._states(one, state, root, coefficients)) for one in self._context.trials
        ]
        if not any(states):
            raise NoFormula("Its polynomial has no real root here, so it could not be checked.")
        for trial, own in zip(self._context.trials, states, strict=True):
            for y in own:
                net, gross = trial.problem.balance(y)
                is_still = (np.abs(net) <= TOLERANCE * gross)[
                    self._rates.structure.is_coupled
                ].all()
                sizes = np.abs(trial.problem.conserved) @ np.abs(y)
                gaps = np.abs(trial.problem.conserved @ (y - trial.problem.system.initial))
                if not (is_still and (gaps <= TOLERANCE * sizes).all()):
                    raise NoFormula("The formula that was found did not agree with the numbers.")
        return any((y >= 0).all() and y[self._rates.structure.is_infected].any() for y in states[0])

    def _states(
        self,
        trial: Trial,
        state: dict[str, Tree],
        root: sympy.Symbol | None,
        coefficients: list[Tree],
    ) -> Iterator[np.ndarray]:
        points: list[Numbers] = [self._context.numbers(trial)]
        if root is not None:
            values = np.nan_to_num(list(map(points[0], coefficients)))
            real = [float(one.real) for one in np.roots(values) if not one.imag and one]
            points = [self._context.numbers(trial, {root.name: one}) for one in real]
        for numbers in points:
            y = [numbers(state.get(x.name, Constant(0.0))) for x in self._rates.everyone]
            yield np.array(y) * trial.problem.units(self._rates.growing)
