"""What the chapters of a report share: the model at its values, and what is worked out once."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from typing import TypeVar

from hbvjax.analysis.sections import OF_REPORT, Sections
from hbvjax.analysis.summary import Analysis, analyse_sections
from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.common.notices import ModelWarning, Notice, notices_among, warn
from hbvjax.derivation.display import blocks_of
from hbvjax.derivation.result import Derivation, derive, names_of, parts_of
from hbvjax.expressions.parser import parse
from hbvjax.expressions.printing.latex import Typesetter
from hbvjax.expressions.printing.prose import Math
from hbvjax.fitting.assessment.result import Fit
from hbvjax.fitting.fit import fit_quietly, method_for, own_method
from hbvjax.fitting.optimisers.method import Method
from hbvjax.fitting.problem import FitProblem, objective_of
from hbvjax.fitting.search.searching import prepared
from hbvjax.model.groups import groups_of, indexed
from hbvjax.model.model import Model
from hbvjax.model.quantities import text_of
from hbvjax.model.stated import symbols_of
from hbvjax.model.values import constant_parameters
from hbvjax.model.vocabulary import vocabulary
from hbvjax.solve.options import Solver
from hbvjax.uncertainty.profile_steps import prepare_profile_of_r0

from .exhibit import Exhibit
from .exhibits import exhibits
from .section import Equations, LeftOut, Passage, Section, paragraph

Result = TypeVar("Result")

_MOST_DERIVED = 3


def numbers_of(model: Model) -> dict[str, float]:
    """Return a model's constant parameters and initial values as floats."""
    return {
        name: float(one) for name, one in (constant_parameters(model) | model.initial_state).items()
    }


def differences(model: Model, other: Model) -> dict[str, float]:
    """Return the values of `other` that differ from those of `model`."""
    own = numbers_of(model)
    return {
        name: value
        for name, value in numbers_of(other).items()
        if not math.isclose(value, own.get(name, value), rel_tol=1e-12)
    }


class Study:
    """A model, its fit, and the results that several chapters need.

    `steady` is the model whose equilibria are analysed: `model`, or that held at one time.
    """

    def __init__(
        self,
        model: Model,
        at: float | None,
        fitted: Fit | None,
        seed: int,
        solver: Solver,
        sections: Sections | None = None,
    ):
        self.sections = sections or Sections(OF_REPORT)
        self.model, self.at, self.fitted, self.seed, self.solver = model, at, fitted, seed, solver
        self.groups, self._has_said_why = groups_of(model), False
        self.is_fit_reused = fitted is not None
        self.names = symbols_of(model, vocabulary(model).definitions)
        self._problem: FitProblem | None = None
        self._early_notices: list[Notice] = []

    def prepare_fit(self) -> None:
        """Start to compile the fit and R0's profile, while the other chapters are written."""
        if not self.sections.wants("fit"):
            return
        with (
            warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught,
            contextlib.suppress(InputError, ComputationError),  # the fit's chapter will say so
        ):
            if self.fitted is None and (problem := self.model.fit_problem()):
                method = method_for(problem, "hybrid")
                self._problem = (
                    prepared(problem, [method]) if isinstance(method, Method) else problem
                )
            problem = self.fitted.problem if self.fitted else self._problem
            if (
                problem
                and self.sections.wants("intervals")
                and not objective_of(problem).has_many_weights
                and not own_method(problem)
            ):
                prepare_profile_of_r0(problem)
        self._early_notices = notices_among(caught)

    def costly(self, name: str, step: Callable[[], Result]) -> Result:
        """Run a step within its section's time limit, or raise the reason why it is left out."""
        found = (
            None if name in self.sections.left_out else self.sections.run(name, lambda: [step()])
        )
        if found is None:
            raise LeftOut(self.sections.left_out[name])
        return found[0]

    def fit(self) -> Fit:
        """Return the fit, which is made at the first call if none was given."""
        warn(self._early_notices)
        if self.fitted is None:
            if (problem := self._problem or self.model.fit_problem()) is None:
                raise InputError("The model has no data to fit. A [fit] table would give it some.")
            self.fitted = self.costly(
                "fit", lambda: fit_quietly(problem, method_for(problem, "hybrid"), self.seed)
            )
        return self.fitted

    def move_to_estimates(self) -> None:
        """Put the model at the fit's estimates. Call it before any chapter is written."""
        best = self.fit()
        if best.conditions:
            raise InputError(
                "Each condition has its own estimates. Report on the saved fit, and name one "
                "with --condition."
            )
        moved = self.model.replace(**best.parameters)
        if other := [name for name in differences(moved, best.model) if name in moved.parameters]:
            raise InputError(
                f"The saved fit was made with other values of {listing(other)}, so its estimates "
                "do not hold here. Fit again, or make the report from the saved fit itself."
            )
        self.model = moved

    @property
    def is_at_estimates(self) -> bool:
        if self.fitted is None:
            return False
        each = [one.parameters for one in self.fitted.conditions.values()]
        own = numbers_of(self.model).items()
        return any(estimates.items() <= own for estimates in each or [self.fitted.parameters])

    @property
    def values(self) -> str:
        return "the estimates" if self.is_at_estimates else "the stated values"

    @property
    def steady_values(self) -> str:
        return self.values + ("" if self.at is None else f", held at time {self.at:g}")

    @functools.cached_property
    def steady(self) -> Model:
        return self.model if self.at is None else self.model.at(self.at)

    @functools.cached_property
    def analysis(self) -> Analysis:
        return analyse_sections(self.steady, self.sections)

    def from_analysis(self, *names: str) -> list[Exhibit]:
        return [one for one in exhibits(self.analysis) if one.name in names]

    @functools.cached_property
    def _derivation(self) -> Derivation | str:
        """The derivation, or the reason why there is none."""
        if len(self.groups.labels) > _MOST_DERIVED:
            return f"They are written out for up to {_MOST_DERIVED} groups."
        try:
            return self.costly("formulae", lambda: derive(self.steady, seed=self.seed))
        except (InputError, ComputationError) as error:
            return str(error)

    def add_algebra(self, section: Section, *keys: str) -> None:
        """Add the named parts of the derivation to a section."""
        if isinstance(derived := self._derivation, str):
            if not self._has_said_why:
                section.say(f"No formulae. {derived}")
            self._has_said_why = True
            return
        parts, names = parts_of(derived), names_of(derived)
        for key in (key for key in keys if key in parts):
            blocks = [
                paragraph([one], names) if isinstance(one, str) else Equations(one)
                for one in blocks_of(parts[key], names)
            ]
            name = key if key == "r0" else f"derivation-{key.replace('_', '-')}"
            section.blocks.append(Passage(name, parts[key].title, blocks))

    def formula(self, given: object) -> Math:
        """Typeset an expression, a number or a function, as the user gave it."""
        text = text_of(given) if callable(given) else str(given)
        if text is None:
            return Math(r"\text{a function in Python}")
        if in_one_group := indexed(self.model):
            return Math(in_one_group.latex(parse(text)))
        return Math(Typesetter(self.names)(parse(text)).latex)
