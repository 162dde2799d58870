"""An author's formulae as functions of the parameters."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from hbvjax.common.errors import InputError, error_prefix
from hbvjax.common.graphs import dependencies, topological_order
from hbvjax.derivation.trials import Trial
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.parser import MAX_LENGTH
from hbvjax.expressions.printing.text import substituted, tree_text
from hbvjax.expressions.tokens import canonical
from hbvjax.model.dynamics import scope
from hbvjax.model.model import Model
from hbvjax.model.vocabulary import vocabulary

R0 = "R0"


def known_names(model: Model) -> list[str]:
    return [*model.compartments, *model.parameters, *vocabulary(model).definitions, "total"]


def parsed(
    given: Mapping[str, str | float] | None, what: str, known: Collection[str]
) -> dict[str, Expression]:
    found = {}
    for name, text in (given or {}).items():
        with error_prefix(f"{what}.{name}: ".removeprefix(".")):
            found[canonical(name)] = Expression(str(text))
            found[canonical(name)].require_names(known)
    return found


def dependency_order(wanted: Iterable[Expression], meanings: Mapping[str, Expression]) -> list[str]:
    """Return the names among `meanings` that these need, each after those that it needs itself."""

    def needs(*formulae: Expression) -> list[str]:
        return [name for one in formulae for name in one.meanings(meanings) if name in meanings]

    graph = dependencies(needs(*wanted), lambda name: needs(meanings[name]))
    return topological_order(graph, "formulae")


def written_out(expression: Expression, meanings: Mapping[str, Expression]) -> str:
    """Return an expression's text with these names replaced by their formulae."""
    lengths: dict[str, int] = {}

    def length(one: Expression) -> int:
        inside = (lengths[n] * one.text.count(n) for n in one.meanings(meanings) if n in meanings)
        return len(one.text) + sum(inside)

    for name in (names := dependency_order([expression], meanings)):
        lengths[name] = length(meanings[name])
    if length(expression) > MAX_LENGTH or len(names) > 100:
        raise InputError(f"{expression.text[:40]} is too long once its definitions are put in.")
    trees = {name: meanings[name].tree for name in names}
    return tree_text(substituted(expression.tree, trees)) if names else expression.text


class _Values(dict[str, float]):
    """Values by name, in which the model's definitions are worked out only if they are read."""

    def __init__(self, trial: Trial, state: Mapping[str, float]):
        super().__init__(trial.values | {**state})
        self._model = trial.model

    def __missing__(self, name: str) -> float:
        if name not in known_names(self._model):
            raise KeyError(name)
        y = np.array([self[compartment] for compartment in self._model.compartments])
        return float(scope(self._model, self["t"], y)[name])


def formula_value(
    expression: Expression,
    meanings: Mapping[str, Expression],
    trial: Trial,
    state: Mapping[str, float],
) -> float:
    """Evaluate a formula. A name among `meanings` takes that formula's value, not `state`'s."""
    values = _Values(trial, state)
    for name in dependency_order([expression], meanings):
        values[name] = float(meanings[name](values["t"], values))
    return float(expression(values["t"], values))
