"""Whether an expression is one number, one for each group, or a matrix between the groups."""

import enum
from collections.abc import Mapping

from hbvjax.common.errors import InputError

from .printing.text import tree_text
from .tree import AT, OVER_TIME, Call, Name, Tree, children


class Rank(enum.IntEnum):
    NUMBER = 0
    VECTOR = 1
    MATRIX = 2

    @property
    def words(self) -> str:
        return ("one number", "one value for each group", "a matrix")[self]


Ranks = Mapping[str, Rank]  # a name that is not among them is one number


def _fault(function: str, ranks: list[Rank]) -> str | None:
    if function == "sum":
        return (
            None if ranks == [Rank.VECTOR] else f"sum() adds over groups, and has {ranks[0].words}."
        )
    if function == "@":
        is_sound = Rank.NUMBER not in ranks
        return (
            None if is_sound else "@ needs a matrix or a vector on each side. For a number, use *."
        )
    if function in (*OVER_TIME, AT) and any(ranks):
        return f"{function}() takes one number. Add over the groups inside it, or name one group."
    if function == "each":
        return "Each item of a list must be one number." if any(ranks) else None
    if {Rank.VECTOR, Rank.MATRIX} <= set(ranks):
        return "A matrix and a vector are multiplied with @ and brackets, as in S*(C @ I)."
    return None


def rank_of(tree: Tree, ranks: Ranks, *, checked: bool = True) -> Rank:
    if isinstance(tree, Name):
        return ranks.get(tree.name) or ranks.get(tree.otherwise or "", Rank.NUMBER)
    inner = [rank_of(child, ranks, checked=checked) for child in children(tree)]
    function = tree.function if isinstance(tree, Call) else ""
    if checked and (fault := _fault(function, inner)):
        raise InputError(f"In {tree_text(tree)[:80]}: {fault}")
    if function == "@":
        return Rank(max(sum(inner) - 2, 0))
    if function in ("sum", "each"):
        return Rank.VECTOR if function == "each" else Rank.NUMBER
    return max(inner, default=Rank.NUMBER)


def require_number(tree: Tree, ranks: Ranks) -> None:
    if rank := rank_of(tree, ranks):
        raise InputError(
            f"{tree_text(tree)[:80]} is {rank.words}, where one number is needed. Add over the "
            "groups with sum(...), or name one group, as in S_child."
        )
