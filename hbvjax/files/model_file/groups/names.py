"""The `groups` of a model file: which of its names have them, and the names of their members."""

import contextlib
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np

from hbvjax.common.errors import InputError
from hbvjax.expressions.ranks import Rank, rank_of
from hbvjax.expressions.tokens import canonical
from hbvjax.expressions.tree import Tree
from hbvjax.files.model_file.document import Entry
from hbvjax.model.flows import stratify

MOST_GROUPS = 500
MOST_NAMED = 20  # in a vector or matrix of up to so many values, each is a parameter


def read_labels(entry: Entry) -> tuple[str, ...]:
    labels = []
    for item in entry.items():
        is_number = isinstance(item.value, int | float) and not isinstance(item.value, bool)
        labels.append(str(item.value) if is_number else canonical(item.text()).strip())
        if (
            not 0 < len(labels[-1]) <= 40
            or labels[-1] in labels[:-1]
            or not labels[-1].isprintable()
        ):
            raise item.error("Each group needs a name of its own, of up to 40 characters.")
    if entry and not 0 < len(labels) <= MOST_GROUPS:
        raise entry.error(f"Give from 1 to {MOST_GROUPS} groups, not {len(labels):,}.")
    return tuple(labels)


def require_one_each(entry: Entry, labels: Sequence[str]) -> None:
    count = len(entry.items())
    if not labels:
        raise entry.error("A list gives one value for each group, and the file has no `groups`.")
    if count != len(labels):
        raise entry.error(f"There are {len(labels)} groups, but this list has {count} values.")


def place_in(name: str, stem: str, rank: int, labels: Sequence[str]) -> int | None:
    """Return the flat index in the array `stem` of a name such as C_child_adult, or None."""
    if not name.startswith(f"{stem}_"):
        return None
    rest = name.removeprefix(f"{stem}_")
    if rank == Rank.VECTOR:
        return labels.index(rest) if rest in labels else None
    columns = ((row, place_in(rest, one, Rank.VECTOR, labels)) for row, one in enumerate(labels))
    return next((row * len(labels) + at for row, at in columns if at is not None), None)


def named_values(
    stem: str, values: np.ndarray, labels: Sequence[str], names: Iterable[str]
) -> dict[str, int]:
    """The places of those values that are parameters: all of a few, or else those among `names`."""
    if values.size <= MOST_NAMED:
        every = itertools.product(labels, repeat=values.ndim)
        return {"_".join([stem, *own]): place for place, own in enumerate(every)}
    places = {name: place_in(name, stem, values.ndim, labels) for name in names}
    return {name: place for name, place in places.items() if place is not None}


def words_in(value: object) -> Iterator[str]:
    """Return every key and text of a document, whole and word by word."""
    if isinstance(value, str):
        yield from (canonical(value), *re.findall(r"\w+", canonical(value)))
    elif isinstance(value, dict | list):
        for part in (*value, *(value.values() if isinstance(value, dict) else ())):
            yield from words_in(part)


def _trees(section: Entry, *, rates: bool = False) -> dict[str, Tree]:
    """Parse a table's expressions, skipping mistakes, which the reading proper reports."""
    trees = {}
    for key, value in section.table().items():
        with contextlib.suppress(InputError):
            ((name, entry),) = Entry({key: value}).named(rates=rates).items()
            trees[name] = entry.expression().tree
    return trees


def _flows(section: Entry, compartments: Collection[str]) -> Iterator[tuple[set[str], Tree | None]]:
    """Yield each flow's ends with its rate, or with None if it ages."""
    for flow in section.items():
        with contextlib.suppress(InputError):
            ends = {canonical(flow[end].text("")) for end in ("from", "to")} & set(compartments)
            yield ends, None if flow["ageing"].flag(False) else flow["rate"].expression().tree


def ranks_in(
    root: Entry, compartments: Collection[str], arrays: Mapping[str, Rank]
) -> dict[str, Rank]:
    """Infer which names have groups.

    A compartment has them if its start or its equation has, or a flow at either of its ends, or if
    a flow names one of them. So `R = 0` is enough for the recovered.
    """
    formulae = [*_trees(root["definitions"]).items(), *_trees(root["compartments"]).items()]
    formulae += _trees(root["equations"], rates=True).items()
    flows, ranks = list(_flows(root["flows"], compartments)), dict(arrays)
    taken = {*compartments, *root["parameters"].table(), *root["definitions"].table()}
    used = set(words_in(root["flows"].value)) - taken
    for name in compartments:
        if not used.isdisjoint(stratify(name, root.groups)):
            ranks[name] = Rank.VECTOR
    while True:
        known = dict(ranks)
        for name, tree in formulae:
            if (rank := rank_of(tree, ranks, checked=False)) > ranks.get(name, Rank.NUMBER):
                ranks[name] = Rank.VECTOR if name in compartments else rank
        for ends, rate in flows:
            if rate is None or ends & ranks.keys() or rank_of(rate, ranks, checked=False):
                ranks |= dict.fromkeys(ends, Rank.VECTOR)
        if ranks == known:
            return ranks
