"""The formulae of a derivation as model-file expressions, which is how programs get them."""

from collections.abc import Collection, Mapping
from typing import TypeAlias

from hbvjax.expressions.printing.text import substituted, tree_text
from hbvjax.expressions.tokens import NAME
from hbvjax.expressions.tree import Name, Tree, names_in

from .abbreviations import with_all_inside
from .centre_manifold import CentreManifold
from .context import TreeMatrix
from .endemic import Endemic
from .steps import DerivationSteps
from .threshold.reproduction_numbers import InfectionFormula

TextsByName: TypeAlias = dict[str, str | None]
TextRows: TypeAlias = list[list[str | None]]


class FormulaWriter:
    """Writes formulae as text, noting the abbreviations that they need. Ask for those last."""

    def __init__(self, steps: DerivationSteps):
        self._steps, self._trees = steps, steps.notation.trees
        self._used: set[str] = set()

    def text(self, tree: Tree | None, unknowns: Collection[str] = ()) -> str | None:
        """Write a tree. None if it reads a value known only as a number, except `unknowns`."""
        if tree is None:
            return None
        # An abbreviation that holds an unknown could not be worked out with the others.
        expanded = {
            n: t
            for n, t in self._trees.items()
            if unknowns and with_all_inside([n], self._trees) & set(unknowns) - {n}
        }
        tree = substituted(tree, expanded)
        needed = with_all_inside(names_in(tree), self._trees) - set(unknowns)
        if needed & self._steps.context.unsolved.keys():
            return None
        if not all(map(NAME.fullmatch, needed)):  # such as S_0-4, which would read as a difference
            return None
        self._used |= needed
        return tree_text(tree)

    def texts(
        self, trees: Mapping[str, Tree | None] | None, unknowns: Collection[str] = ()
    ) -> TextsByName | None:
        return None if trees is None else {n: self.text(one, unknowns) for n, one in trees.items()}

    def rows(self, rows: TreeMatrix | None) -> TextRows | None:
        return None if rows is None else [list(map(self.text, row)) for row in rows]

    def meaning(self, name: str) -> str | None:
        """Write what a name stands for, and make the name an abbreviation as well."""
        return self.text(Name(name, 0)) and self.text(self._trees[name])

    def standing_alone(self, trees: Mapping[str, Tree | None]) -> TextsByName:
        """Write trees with the model's definitions substituted."""
        system = self._steps.context.system
        definitions = {name.name: system.order.tree(v) for name, v in system.definitions.items()}
        return {n: tree_text(substituted(t, definitions)) if t else None for n, t in trees.items()}

    def infection(self, one: InfectionFormula) -> dict[str, object]:
        name, is_shown = one.number.name, one.rank > 1 and one.polynomial is not None
        polynomial = self._steps.notation.tree(one.polynomial) if is_shown else None
        return {
            "infected": one.names,
            "name": name,
            "r0": self.meaning(name),
            "polynomial": tree_text(polynomial)
            if polynomial and all(self.text(Name(n, 0)) for n in names_in(polynomial) if n != name)
            else None,
            "sensitivity": self.texts(self._steps.indices.get(one.number)),
        }

    def endemic(self, one: Endemic) -> dict[str, object]:
        return {
            "state": self.texts(one.state, [one.root] if one.root else ()),
            "root": one.root,
            "coefficients": list(map(self.text, one.coefficients)),
            "exists": one.exists,
        }

    def centre_manifold(self, one: CentreManifold) -> dict[str, object]:
        return {
            "parameter": one.parameter,
            "critical": self.text(one.critical),
            "vectors": self.texts(one.vectors),
            "a": self.text(one.a),
            "b": self.text(one.b),
            "direction": one.direction,
        }

    def abbreviations(self) -> dict[str, str]:
        return {name: tree_text(tree) for name, tree in self._trees.items() if name in self._used}
