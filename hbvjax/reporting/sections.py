"""The chapters of the report, in the order in which these papers have them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import sympy

from hbvjax import plot
from hbvjax.analysis.algebra.r0_formula import r0_formula
from hbvjax.analysis.checks import check_model
from hbvjax.analysis.equilibria.bifurcation import bifurcation, describe_crossings
from hbvjax.analysis.sensitivity.sampled import prcc
from hbvjax.analysis.stability.global_stability import global_stability
from hbvjax.analysis.summary import Analysis, analyse
from hbvjax.analysis.threshold.crossings import main_parameters
from hbvjax.analysis.threshold.grid import r0_grid
from hbvjax.analysis.threshold.reproduction import r0
from hbvjax.common.errors import ComputationError, InputError
from hbvjax.common.notices import Notice
from hbvjax.common.results import Tabular, frame
from hbvjax.control.strategies import compare_strategies
from hbvjax.fitting.result import Fit
from hbvjax.fitting.running import fit
from hbvjax.model.model import Model
from hbvjax.model.quantities import text_of
from hbvjax.model.symbolic import symbolic
from hbvjax.plot import diagram
from hbvjax.solve.simulate import simulate
from hbvjax.uncertainty.profiling import profile
from hbvjax.uncertainty.projection import horizon_after, project
from hbvjax.uncertainty.resampling import bootstrap_quietly

from . import tables
from .exhibits import Exhibit, exhibits
from .text import shown

_MOST_PROFILES = 8
_REPLICATES = 64
_MOST_TYPESET = 150


@dataclass
class Section:
    """`formulae` are (left side, signed terms) in LaTeX."""

    title: str
    text: list[str] = field(default_factory=list)
    formulae: list[tuple[str, list[str]]] = field(default_factory=list)
    formulae_file: str = "equations"
    exhibits: list[Exhibit] = field(default_factory=list)
    cautions: list[Notice] = field(default_factory=list)

    def show(self, prefix: str, result: Tabular) -> None:
        self.exhibits += [replace(one, name=f"{prefix}-{one.name}") for one in exhibits(result)]

    def attempt(self, what: str, step: Callable[[], None]) -> None:
        try:
            step()
        except (InputError, ComputationError) as error:
            self.text.append(f"{what}: {error}")


class Chapters:
    """`steady` is the model whose equilibria are analysed: `model`, or that held at one time."""

    def __init__(self, model: Model, at: float | None, fitted: Fit | None, seed: int, solver: str):
        self.model = model
        self.steady = model if at is None else model.at(at)
        self.fitted = fitted
        self.seed = seed
        self.solver = solver

    def in_order(self) -> dict[str, Callable[[Section], None]]:
        return {
            "Flow diagram": self.diagram,
            "Equations": self.equations,
            "Parameters": self.parameters,
            "Model checks": self.checks,
            "Equilibria and stability": self.equilibria,
            "Basic reproduction number": self.reproduction,
            "Sensitivity": self.sensitivity,
            "Bifurcation": self.bifurcation,
            "Fit and uncertainty": self.fit,
            "Optimal control and cost-effectiveness": self.control,
        }

    @functools.cached_property
    def analysis(self) -> Analysis:
        return analyse(self.steady)

    def _from_analysis(self, *names: str) -> list[Exhibit]:
        return [one for one in exhibits(self.analysis) if one.name in names]

    def diagram(self, section: Section) -> None:
        caption = (
            "Infected compartments are shaded orange. Outer arrows enter or leave the population."
        )
        draw = partial(plot.flow_diagram, self.model)
        exhibit = Exhibit("diagram", caption, None, [draw], diagram.SIZE)
        exhibit.figure()  # a model that cannot be drawn says so here, not while files are written
        section.exhibits.append(exhibit)

    def equations(self, section: Section) -> None:
        if len(self.model.compartments) > _MOST_TYPESET:
            raise InputError(f"Equations are typeset for up to {_MOST_TYPESET} compartments.")
        section.formulae = symbolic(self.model).lines()

    def parameters(self, section: Section) -> None:
        model = self.model
        initial = [(name, float(value)) for name, value in model.initial_state.items()]
        states = frame(initial, columns=["compartment", "initial value"])
        section.exhibits += [
            Exhibit("parameters", "Parameters and their sources.", tables.parameter_table(model)),
            Exhibit("initial", f"The state at time {model.span[0]:g}.", states),
        ]
        if len(events := tables.event_table(model)):
            section.exhibits.append(Exhibit("events", "Events, and what each sets.", events))
        section.attempt(
            "No simulation", lambda: section.show("simulation", simulate(model, solver=self.solver))
        )

    def checks(self, section: Section) -> None:
        table = check_model(self.steady).to_frame()
        section.exhibits.append(Exhibit("checks", "Checks on sampled states.", table))

    def equilibria(self, section: Section) -> None:
        count = len(self.analysis.endemic)
        if self.analysis.structure.period is None:
            section.text.append(
                f"The search found {count or 'no'} non-negative endemic state{'s' * (count > 1)}."
            )
        section.exhibits += self._from_analysis(
            "structure", "equilibria", "stability", "spectrum", "invasion", "verification"
        )

        def evidence() -> None:
            caption = (
                "Evidence on global stability, not proof. These conditions are sufficient, so one "
                "that fails does not show instability."
            )
            table = global_stability(self.steady, seed=self.seed).to_frame()
            section.exhibits.append(Exhibit("global-stability", caption, table))

        section.attempt("No evidence on global stability", evidence)

    def reproduction(self, section: Section) -> None:
        value = self.analysis.r0 if self.analysis.r0 is not None else r0(self.steady)  # says why
        meaning = "the spectral radius of the next-generation matrix at the disease-free state"
        if self.analysis.structure.period is not None:
            meaning = "the threshold of the periodic system (Wang and Zhao, 2008)"
        section.text.append(f"R\u2080 = {value:.6g}, {meaning}, with the parameter values above.")
        section.exhibits += self._from_analysis("infections")

        def formula() -> None:
            found, system = r0_formula(self.steady), symbolic(self.steady)
            resting = map(sympy.Symbol, self.model.compartments)
            marked = {name: f"{{{system.names[name]}}}^{{0}}" for name in resting}
            section.formulae_file = "r0"
            section.formulae = [("R_0", [system.latex(found, marked)])]
            if found.free_symbols & marked.keys():
                section.text.append("A superscript 0 marks a disease-free value.")

        section.attempt("No closed form", formula)

    def sensitivity(self, section: Section) -> None:
        if self.analysis.r0 is None:
            raise ComputationError("The model has no R0 to take indices of.")
        section.exhibits += self._from_analysis("sensitivity")
        section.text.append(
            "The local indices are by autodiff. The global ones take each parameter as uniform "
            "within 25% of its value (an assumed range), on a Latin hypercube."
        )
        section.attempt(
            "No global indices", lambda: section.show("prcc", prcc(self.steady, seed=self.seed))
        )

    def bifurcation(self, section: Section) -> None:
        raising, lowering = main_parameters(self.steady, self.analysis.sensitivity)
        result = bifurcation(self.steady, raising)
        section.text.append(describe_crossings(result))
        section.show("bifurcation", result)
        if lowering != raising and self.analysis.r0 is not None:
            section.show("contours", r0_grid(self.steady, {raising: result.bounds, lowering: None}))

    def fit(self, section: Section) -> None:
        if self.fitted is None:
            problem = self.model.fit_problem()
            if problem is None:
                raise InputError("The model has no data to fit. A [fit] table would give it some.")
            self.fitted = fit(problem, key=self.seed)
        best = self.fitted
        reproduction = "" if best.r0 is None else f" R\u2080 at the fit is {best.r0:.4g}."
        section.text.append(
            f"Method: {best.description}. Loss: {best.problem.settings['loss']}. "
            f"RMSE: {shown(best.rmse)}.{reproduction}"
        )
        if not best.identifiability.undetermined:  # otherwise it is among the warnings
            section.text.append(best.identifiability.summary)
        section.text += tables.period_lines(best)
        section.cautions += best.warnings
        section.show("fit", best)
        quantities = list(best.parameters)[:_MOST_PROFILES]
        if best.r0 is not None:
            few = len(best.parameters) <= _MOST_PROFILES
            quantities = [*quantities, "r0"] if few else ["r0"]
        if len(quantities) < len(best.parameters):
            section.text.append("The command hbvjax intervals profiles every parameter.")

        def projection() -> None:
            draws = bootstrap_quietly(best, _REPLICATES, self.seed)
            result = project(draws, horizon_after(best), self.model.scenarios())
            section.cautions += result.warnings
            section.show("projection", result)

        section.attempt(
            "No intervals",
            lambda: section.show("profile", profile(best, quantities, seed=self.seed)),
        )
        section.attempt("No projection", projection)

    def control(self, section: Section) -> None:
        problem = self.model.control_problem()
        if problem is None:
            raise InputError(
                "The model has no control problem. A [control] table would give it one."
            )
        table = compare_strategies(problem)
        worst = np.max([one.solution.adjoint_error for one in table.strategies.values()])
        section.text.append(
            f"Running cost: {text_of(problem.cost) or 'a Python function'}, over a horizon of "
            f"{problem.horizon:g}. The lowest objective, "
            f"{table[table.best].solution.objective:.6g}, "
            f"is that of {table.best}. The costates agree with jax.grad of the "
            f"objective to {worst:.0e}."
        )
        section.show("control", table)
