"""What every step of a derivation shares: its time limit, its check, and where it is written."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy
from numpy.typing import ArrayLike
from sympy.polys.polyerrors import BasePolynomialError

from hbvjax.common.errors import ComputationError, InputError
from hbvjax.expressions.tree import Name, Tree
from hbvjax.model.events import Events
from hbvjax.model.model import Model
from hbvjax.model.symbolic import SymbolicModel
from hbvjax.runtime.deadline import OutOfTime, deadline

from .algebra.notation import NoFormula, Notation, Numbers
from .trials import Trial, values_of

TOLERANCE = 1e-7
LONGEST = 300  # names and numbers, which is about a quarter of a page

TreeMatrix: TypeAlias = list[list[Tree]]


class Formula(NamedTuple):
    left: Tree
    right: Tree | TreeMatrix


@dataclass
class Part:
    """One part of a derivation: its sentences and formulae, and why any are `left_out`."""

    title: str
    lines: list[str | Formula] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)


class Expected(NamedTuple):
    """The numbers that a formula must give. A difference below `floor` is rounding."""

    values: ArrayLike
    floor: ArrayLike = 0.0


def in_units(matrix: np.ndarray, scales: np.ndarray) -> Expected:
    """Set the rounding floor of a matrix between compartments of these sizes."""
    ratios = np.outer(scales, 1 / scales)
    return Expected(matrix, 1e-13 * np.abs(matrix / ratios).max(initial=0.0) * ratios)


def require_agreement(found: ArrayLike, expected: Expected, tolerance: float = TOLERANCE) -> None:
    values, floor = map(np.asarray, expected)
    if not (np.abs(found - values) <= tolerance * np.abs(values) + floor).all():
        raise NoFormula("The formula that was found did not agree with the numbers.")


class DerivationContext:
    """The model, the notation, the time limit and the trials that formulae are checked at.

    The first of `trials` has the stated values, and the last gives the notation its own. `unsolved`
    has the symbols that are known only as numbers, such as a state with no formula.
    """

    def __init__(self, model: Model, system: SymbolicModel, notation: Notation, seconds: float):
        self.model, self.system, self.notation = model, system, notation
        self.trials: list[Trial] = []
        self.unsolved: dict[str, Callable[[Trial], float]] = {}
        self.has_events = bool(Events(model).all)
        self.zeros = [sympy.Symbol(name) for name, value in values_of(model).items() if not value]
        self._seconds = seconds

    @contextlib.contextmanager
    def algebra(self) -> Iterator[None]:
        """Put the time limit on SymPy's work. Compiling a check does not count towards it."""
        try:
            with deadline(self._seconds):
                yield
        except OutOfTime:
            raise NoFormula(f"None was found within {self._seconds:g} seconds.") from None
        except (BasePolynomialError, NotImplementedError, RecursionError, ZeroDivisionError):
            raise NoFormula("SymPy could not do the algebra.") from None

    @contextlib.contextmanager
    def attempt(self, part: Part, subject: str) -> Iterator[None]:
        """Run one step. If it fails, replace all that it wrote by the reason."""
        written, forget = len(part.lines), self.notation.checkpoint()
        try:
            yield
        except (ComputationError, InputError) as error:
            del part.lines[written:]
            forget()
            part.left_out[subject] = str(error)

    def numbers(self, trial: Trial, values: Mapping[str, float] = {}) -> Numbers:
        unsolved = {name: value(trial) for name, value in self.unsolved.items()}
        return Numbers(self.notation.trees, {**trial.values, **unsolved, **values})

    def tree(self, expression: sympy.Expr) -> Tree:
        if self.notation.size(sympy.sympify(expression)) > LONGEST:
            raise NoFormula("It is too long to print.")
        return self.notation.tree(expression)

    def checked(
        self, expressions: Sequence[sympy.Expr], expected: Callable[[Trial], Expected]
    ) -> list[Tree]:
        trees = list(map(self.tree, expressions))
        for trial in self.trials:
            values, floor = np.broadcast_arrays(*expected(trial))
            found = np.array(list(map(self.numbers(trial), trees)))
            require_agreement(found, Expected(values.ravel(), floor.ravel()))
        return trees

    def checked_matrix(
        self, matrix: sympy.Matrix, expected: Callable[[Trial], Expected]
    ) -> TreeMatrix:
        trees = self.checked(list(matrix), expected)
        return [trees[row * matrix.cols : (row + 1) * matrix.cols] for row in range(matrix.rows)]

    def definition(self, symbol: sympy.Symbol) -> Formula:
        return Formula(Name(symbol.name, 0), self.notation.trees[symbol.name])
