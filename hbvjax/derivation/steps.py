"""The steps of a derivation in their order. Each builds on those before it, as far as they went."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import sympy
from numpy.typing import ArrayLike

from hbvjax.analysis.equilibria.states import linearised
from hbvjax.analysis.memory.infections import counts_delayed_infections
from hbvjax.analysis.memory.totals import are_not_conserved
from hbvjax.analysis.sensitivity.local import without_unused
from hbvjax.analysis.system import changes_in_time, is_periodic
from hbvjax.analysis.threshold.reproduction import require_r0, threshold_with_indices
from hbvjax.common.errors import InputError, listing
from hbvjax.expressions.tree import Constant, Name, Tree
from hbvjax.model.memory.fractional import Derivative, derivative_of
from hbvjax.model.model import Model
from hbvjax.structure.as_symbols import in_symbols
from hbvjax.structure.kind import Kind, kind_of, require_ode

from .algebra.notation import NoFormula, Notation
from .centre_manifold import CentreManifold, CentreManifoldDeriver
from .characteristic import CharacteristicEquation
from .context import DerivationContext, Expected, Formula, Part, TreeMatrix, in_units
from .control.hamiltonian import Hamiltonian, Pontryagin
from .endemic import Endemic, EndemicStates
from .threshold.disease_free import DiseaseFreeDeriver
from .threshold.indices import Indices
from .threshold.next_generation import NextGeneration
from .threshold.rates import Rates
from .threshold.reproduction_numbers import InfectionFormula, ReproductionNumbers
from .trials import Trial, TrialSampler, values_of

MOST_COMPARTMENTS = 60
TITLES = {
    "exit_rates": "Exit rates",
    "disease_free": "The disease-free state",
    "next_generation": "The next-generation matrix",
    "r0": "The basic reproduction number",
    "jacobian": "The Jacobian at the disease-free state",
    "characteristic": "The characteristic equation",
    "endemic": "Endemic states",
    "sensitivity": "Sensitivity indices",
    "centre_manifold": "The direction of the bifurcation",
    "control": "Pontryagin's conditions",
}
_RANDOM_TRIALS = 3
_SPREAD = 0.4


class DerivationSteps:
    """Runs the steps. What was not found stays None or empty, and its part says why."""

    def __init__(self, model: Model, seconds: float, seed: int):
        if len(model.compartments) > MOST_COMPARTMENTS:
            raise InputError(f"Formulae are derived for up to {MOST_COMPARTMENTS} compartments.")
        system = in_symbols(model, at_equilibrium=True)
        self.context = DerivationContext(model, system, Notation(system, values_of(model)), seconds)
        self.notation, self._seed = self.context.notation, seed
        self.parts = {key: Part(title) for key, title in TITLES.items()}
        self.is_periodic = is_periodic(model)
        self.pinned: list[str] = []
        self.rates: Rates | None = None
        self.dfe: DiseaseFreeDeriver | None = None
        self.disease_free: dict[str, Tree] | None = None
        self.generations: NextGeneration | None = None
        self.matrices: dict[str, TreeMatrix] = {}
        self.r0: sympy.Symbol | None = None
        self.is_threshold = True  # or else `r0` is that of the mean rates
        self.infections: list[InfectionFormula] = []
        self.indices: dict[sympy.Symbol, dict[str, Tree | None]] = {}
        self._jacobian: sympy.Matrix | None = None
        self.characteristic: dict[str, Tree] = {}
        self.endemic: list[Endemic] = []
        self.centre_manifold: CentreManifold | None = None
        self.pontryagin: Pontryagin | None = None

    @contextlib.contextmanager
    def _attempt(self, key: str, subject: str | None = None) -> Iterator[Part]:
        with self.context.attempt(self.parts[key], subject or TITLES[key]):
            yield self.parts[key]

    @property
    def largest_infection(self) -> InfectionFormula | None:
        """The infection that gives R0 at the stated values."""
        return max(
            self.infections, key=lambda one: one.number_in(self.context.trials[0]), default=None
        )

    def up_to_r0(self, alone: bool = False) -> None:
        """Derive all that R0 needs. For it `alone`, skip the indices and the state's formula."""
        context = self.context
        with self._attempt("r0"):
            stated = Trial(context.model, not (alone or self.is_periodic))
            if stated.fault.is_a_mistake:
                require_r0(stated.model, stated.threshold)
            self._sample(stated)
            with context.algebra():
                zeros = [name for name in self.pinned if not stated.values[name]]
                self.rates = Rates(context, zeros)
        if self.rates is None:
            return
        with self._attempt("r0"):
            require_r0(context.trials[0].model, context.trials[0].threshold)
            self.dfe = DiseaseFreeDeriver(context, self.rates)
            if alone:
                self.dfe.totals = []  # S/N is then 1, whatever size the population has
                self.dfe.leave_as_numbers()
            else:
                self.disease_free = self.dfe.derive(self.parts["disease_free"])
        if self.dfe:
            self._next_generation(self.rates, self.dfe)

    def _sample(self, stated: Trial) -> None:
        sampler = TrialSampler(stated, self._seed)
        trials = [stated, *sampler.draw(_RANDOM_TRIALS, _SPREAD)]
        if len(trials) < 2:
            raise NoFormula("The model changes its kind at any nearby values, so none was checked.")
        # A formula describes one set of occupied classes, and the fullest contains the others.
        self.context.trials = [stated, *sorted(trials[1:], key=lambda one: (one.state > 0).sum())]
        self.pinned = sampler.pinned
        self.notation.move_to(self.context.trials[-1].values)

    def _next_generation(self, rates: Rates, dfe: DiseaseFreeDeriver) -> None:
        context, label = self.context, self.notation.label
        with self._attempt("next_generation", "F and V") as part:
            has_delays = kind_of(context.model) is Kind.DELAY
            if has_delays and counts_delayed_infections(context.trials[0].problem.system):
                raise NoFormula(
                    "A delayed flow repeats the new infections, and R0 counts it among them. For "
                    "formulae, mark that flow as the infection."
                )
            with context.algebra():
                found = NextGeneration(context, rates, dfe)
            new = context.checked_matrix(found.new, lambda one: found.numbers_in(one)[0])
            moves = context.checked_matrix(found.transitions, lambda one: found.numbers_in(one)[1])
            means = "the means over a period of " if self.is_periodic else ""
            part.lines += [
                f"With the infected in the order {', '.join(x.name for x in rates.infected)}, "
                f"{means}the matrices of new infections and of transitions are",
                Formula(label("F", r"\mathbf{F}"), new),
                Formula(label("V", r"\mathbf{V}"), moves),
            ]
            self.generations, self.matrices = found, {"F": new, "V": moves}
        if self.generations is None:
            self.parts["r0"].left_out["R0"] = "It needs F and V."
            return
        with self._attempt("next_generation", "the reduced matrix") as part:
            self._reduced(self.generations, part)
        with self._attempt("r0", "the formula of R0") as part:
            if "K" not in self.matrices:
                raise NoFormula("It needs the reduced matrix.")
            self._reproduction_number(self.generations, part)

    def _reduced(self, generations: NextGeneration, part: Part) -> None:
        places = generations.entered
        with self.context.algebra():
            matrix = generations.reduced(places)
        rows = self.context.checked_matrix(matrix, lambda one: generations.reduced_in(one, places))
        self.matrices["K"] = rows
        entered = listing((generations.infected[i].name for i in places), len(places))
        text = f"New infections begin in {entered}, so the next-generation matrix reduces to"
        if len(places) == 1:
            part.lines.append(f"{text} one number.")
        elif places:
            part.lines += [text, Formula(self.notation.label("K", r"\mathbf{K}"), rows)]
        if generations.has_many_paths:
            part.lines.append(
                "The entries of the inverse of V are named by row and column. Each is the mean "
                "time in the row's class of a case that began in the column's."
            )

    def _reproduction_number(self, generations: NextGeneration, part: Part) -> None:
        context, notation = self.context, self.notation
        self.is_threshold = not self.is_periodic or len(generations.infected) == 1
        if self.is_threshold:
            whole = notation.symbol(("R0", "R_{0}"), ("R_0", r"\mathcal{R}_{0}"))
        else:
            whole = notation.symbol(("R0_mean", r"\overline{R}_{0}"))
            part.lines.append(
                "With several infected classes, the R0 of a periodic model has no formula. What "
                "follows is that of the mean rates, which is not the threshold."
            )
        infections = ReproductionNumbers(context, generations, part).derive(whole)
        if self.is_threshold:
            context.checked([whole], lambda trial: Expected(trial.r0))
        value = context.numbers(context.trials[0])(Name(whole.name, 0))
        part.lines.append(f"At the present values, {whole.name} = {value:.6g}.")
        self.r0, self.infections = whole, infections

    def sensitivity(self) -> None:
        part = self.parts["sensitivity"]
        if not self.infections or self.is_periodic:
            part.left_out[part.title] = "They need a formula for R0, in a model that is steady."
            return
        for infection in self.infections:
            number = infection.number
            if infection.polynomial is None:
                part.left_out[f"the indices of {number.name}"] = (
                    "They need the terms of its polynomial. The analysis has them as numbers."
                )
                continue
            part.lines.append(
                f"The index of {number.name} in a parameter is the ratio of their relative changes."
            )
            self.indices[number] = dict.fromkeys(self.context.model.parameters)
            expected = functools.cache(functools.partial(self._indices_in, infection))
            for name in self.context.model.parameters:
                with self._attempt("sensitivity", f"the index of {number.name} in {name}"):
                    self._index(infection, name, expected, part)
            zeros = {n: 0.0 for n, one in self.indices[number].items() if one == Constant(0.0)}
            if zero := without_unused(self.context.model, zeros):
                part.lines.append(f"It is zero for {listing(zero, len(zero))}.")

    def _indices_in(self, infection: InfectionFormula, trial: Trial) -> Mapping[str, ArrayLike]:
        if len(self.infections) == 1:
            return trial.indices
        return threshold_with_indices(trial.model, infection.block.core)[1]

    def _index(
        self,
        infection: InfectionFormula,
        name: str,
        expected: Callable[[Trial], Mapping[str, ArrayLike]],
        part: Part,
    ) -> None:
        indices = Indices(self.notation, sympy.Symbol(name))
        with self.context.algebra():
            index = indices.of_number(infection)
        (tree,) = self.context.checked(
            [index], lambda trial: Expected(expected(trial)[name], 1e-11)
        )
        self.indices[infection.number][name] = tree
        if index != 0:
            part.lines.append(
                Formula(self.notation.label(*indices.names_for(infection.number)), tree)
            )

    def equilibria(self) -> None:
        context, rates = self.context, self.rates
        has_delays = kind_of(context.model) is Kind.DELAY
        if has_delays and not changes_in_time(context.model):
            self._characteristic()
        if rates is None or self.is_periodic:
            reason = "A periodic model has cycles." if rates else "The model could not be analysed."
            for key in ("jacobian", "endemic", "centre_manifold")[has_delays:]:
                self.parts[key].left_out[TITLES[key]] = reason
            return
        if not has_delays:
            with self._attempt("jacobian") as part:
                self._linearise(rates, part)
        with self._attempt("endemic") as part:
            problem = context.trials[0].problem
            if are_not_conserved(problem.system, problem.conserved).any():
                raise NoFormula(
                    "Their totals are not those of the start. The analysis has them as numbers."
                )
            self.endemic = EndemicStates(context, rates, self.dfe, self.infections).derive(part)
        with self._attempt(
            "centre_manifold", "the coefficients of Castillo-Chavez and Song"
        ) as part:
            require_ode(context.model, "Their theorem")
            if self._jacobian is None or self.dfe is None or self.largest_infection is None:
                raise NoFormula("They need the formulae of R0 and of the Jacobian.")
            found = CentreManifoldDeriver(context, rates, self.dfe, self._jacobian)
            self.centre_manifold = found.derive(self.largest_infection, part)

    def _characteristic(self) -> None:
        equation = None
        with self._attempt("characteristic") as part:
            with self.context.algebra():
                found = CharacteristicEquation(self.context)
            found.write_matrices(part)
            equation, self.characteristic["variable"] = found, Name(found.root.name, 0)
        texts = {
            "general": "An equilibrium is stable if every root of this has a negative real part:",
            "disease_free": "At the disease-free state, where the infected are zero, it is",
        }
        for key, text in texts.items():
            is_free = key == "disease_free"
            if equation and (self.dfe or not is_free):
                with self._attempt("characteristic", f"its {key.replace('_', '-')} form") as part:
                    self.characteristic[key] = equation.determinant(is_free)
                    part.lines += [text, equation.formula(self.characteristic[key], is_free)]

    def _linearise(self, rates: Rates, part: Part) -> None:
        dfe, coupled = self.dfe, rates.structure.is_coupled
        if dfe is None:
            raise NoFormula("The model has no such state.")

        def expected(trial: Trial) -> Expected:
            units = dfe.units_in(trial)[coupled]
            whole = np.asarray(linearised(trial.problem.system, trial.state).jacobian)
            return in_units(
                whole[np.ix_(coupled, coupled)] * np.outer(1 / units, units),
                trial.scales[coupled] / units,
            )

        with self.context.algebra():
            matrix = dfe.jacobian([rates.change(x) for x in rates.state], rates.state)
        self.matrices["J"] = self.context.checked_matrix(matrix, expected)
        self._jacobian = matrix
        part.lines += [
            f"In the order {', '.join(x.name for x in rates.state)}, it is",
            Formula(self.notation.label("J", r"\mathbf{J}"), self.matrices["J"]),
        ]
        if derivative_of(self.context.model) is Derivative.CAPUTO:
            part.lines.append(
                "With one order for all, a state is stable if the argument of every eigenvalue "
                "exceeds that order times a right angle in size (Matignon, 1996)."
            )

    def control(self) -> None:
        with self._attempt("control") as part:
            if (problem := self.context.model.control_problem()) is None:
                raise NoFormula("The model has no control problem.")
            if self.context.has_events:
                raise NoFormula("They are not derived for a model with events.")
            self.pontryagin = Hamiltonian(self.context, problem).derive(part, self._seed)
