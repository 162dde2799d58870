"""Giving each abbreviation once, after the first formulae that use it."""

import itertools
from collections.abc import Iterable, Mapping

from hbvjax.common.errors import listing
from hbvjax.expressions.tree import Name, Tree, names_in

from .context import Formula, Part, TreeMatrix


def _trees_of(right: Tree | TreeMatrix) -> list[Tree]:
    return [one for row in right for one in row] if isinstance(right, list) else [right]


def with_all_inside(names: Iterable[str], abbreviations: Mapping[str, Tree]) -> set[str]:
    """Add to these names all those that their abbreviations read, however indirectly."""
    found = set(names)
    for name in reversed(list(abbreviations)):
        if name in found:
            found.update(names_in(abbreviations[name]))
    return found


def _read_by(lines: Iterable[str | Formula], abbreviations: Mapping[str, Tree]) -> set[str]:
    trees = (tree for one in lines if isinstance(one, Formula) for tree in _trees_of(one.right))
    return with_all_inside(names_in(*trees), abbreviations)


def add_exit_rates(
    part: Part,
    exits: Mapping[str, str],
    others: Iterable[Part],
    abbreviations: Mapping[str, Tree],
    in_proportions: bool,
) -> None:
    """Define the exit rates that the other parts use. `exits` names each compartment's."""
    used = _read_by((line for other in others for line in other.lines), abbreviations)
    owners: dict[str, list[str]] = {}
    for compartment, name in exits.items():
        if name in used and name in abbreviations:
            owners.setdefault(name, []).append(compartment)
    if owners:
        pairs = (f"{name} from {listing(own, 4)}" for name, own in owners.items())
        part.lines.append(f"The total rates of exit are named: {'; '.join(pairs)}.")
        if in_proportions:
            part.lines.append("They are those of the proportions, so growth counts as an exit.")
        part.lines += [Formula(Name(name, 0), abbreviations[name]) for name in owners]


def add_abbreviations(parts: Iterable[Part], abbreviations: Mapping[str, Tree]) -> None:
    given: set[str] = set()
    for part in parts:
        formulae = (one for one in part.lines if isinstance(one, Formula))
        given.update(one.left.name for one in formulae if isinstance(one.left, Name))
        groups = [list(group) for _, group in itertools.groupby(part.lines, key=type)]
        part.lines = []
        for group in groups:
            needed = _read_by(group, abbreviations) - given
            missing = [
                Formula(Name(n, 0), tree) for n, tree in abbreviations.items() if n in needed
            ]
            part.lines += [*group, "where", *missing] if missing else group
            given |= needed
