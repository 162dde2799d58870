"""A file with groups as one indexed system, for its equations and its diagram.

That system is a model without groups. Whatever reaches beyond group i, such as a sum over j, is
one of its parameters, whose symbol is the whole of that term.
"""

import dataclasses
import re
from collections.abc import Iterator

import numpy as np

from hbvjax.expressions.expression import Expression
from hbvjax.expressions.printing.latex import Typesetter
from hbvjax.expressions.printing.latex_names import name_latex, text_latex
from hbvjax.expressions.printing.text import (
    Precedence,
    precedence,
    product_of,
    substituted,
    tree_text,
)
from hbvjax.expressions.ranks import rank_of
from hbvjax.expressions.tree import Call, Chain, Link, Name, Tree
from hbvjax.files.model_file.file_model import FileModel
from hbvjax.files.model_file.statement import StatedFlow, Statement
from hbvjax.model.groups import Groups, Indexed
from hbvjax.model.parameters.info import ParameterInfo
from hbvjax.model.stated import Structure

_DUMMIES = "jklmn"
_MOST_LISTED = 4
_Indices = tuple[str, ...]


def _subscripted(latex: str, *indices: str) -> str:
    own = re.fullmatch(r"(.*?)_\{(.*)\}", latex) if not latex.startswith(r"\text") else None
    are_letters = all(len(index) == 1 for index in indices)
    joined = ("" if are_letters else ",").join(indices)
    return f"{own[1]}_{{{own[2]},{joined}}}" if own else f"{latex.strip()}_{{{joined}}}"


def _label_latex(label: str) -> str:
    shown = re.sub(r"^([0-9]+)_([0-9]+)$", "\\1\u2013\\2", label)  # how a range is spelt in a name
    return label if label.isascii() and label.isdigit() else rf"\text{{{text_latex(shown)}}}"


def _stem_latex(stated: Statement, stem: str) -> str:
    return name_latex((stated.grouped[stem].info.symbol if stem in stated.grouped else "") or stem)


def member_symbols(stated: Statement) -> dict[str, str]:
    """Return the LaTeX of each name that has groups, and of each of its members."""
    groups, labels = stated.outline.groups, list(map(_label_latex, stated.outline.groups.labels))
    symbols = {stem: _stem_latex(stated, stem) for stem in stated.ranks}
    for stem in groups.stems:
        pairs = zip(groups.members(stem), labels, strict=True)
        symbols |= {member: _subscripted(symbols[stem], label) for member, label in pairs}
    for stem, one in stated.grouped.items():
        for member, place in one.places.items():
            own = (labels[index] for index in np.unravel_index(place, one.values.shape))
            symbols[member] = _subscripted(symbols[stem], *own)
    return symbols


class _Indexer:
    def __init__(self, stated: Statement):
        self._stated, self._ranks, self._groups = stated, stated.ranks, stated.outline.groups
        self._members = member_symbols(stated)
        self.symbols = {
            n: name_latex(info.symbol or n)
            for n, info in stated.info.items()
            if n not in self._members
        }
        self.symbols |= {
            n: _subscripted(self._members[n], *"ij"[:rank]) for n, rank in self._ranks.items()
        }
        self._terms: dict[str, str] = {}

    def latex(self, tree: Tree, indices: _Indices = ("i", "j")) -> str:
        rewritten = self.at(tree, indices)
        return Typesetter(self.symbols)(rewritten).latex

    def term(self, latex: str) -> Name:
        name = self._terms.setdefault(latex, f"__term{len(self._terms)}")
        self.symbols[name] = latex
        return Name(name, 0)

    def _summed(self, dummy: str, body: Tree, is_alone: bool) -> Name:
        latex = Typesetter(self.symbols)(body).latex
        latex = rf"\left({latex}\right)" if precedence(body) < Precedence.PRODUCT else latex
        whole = rf"\sum_{{{dummy}}} {latex}"
        return self.term(whole if is_alone else rf"\left({whole}\right)")

    def at(self, tree: Tree, indices: _Indices, depth: int = 0, is_alone: bool = True) -> Tree:
        """Index a tree by `indices`, inside `depth` sums. A sum not alone needs brackets."""
        indices = indices[: rank_of(tree, self._ranks)]
        dummy = _DUMMIES[(depth + ("j" in indices and not depth)) % len(_DUMMIES)]

        def inside(part: Tree, own: _Indices = indices, deeper: int = 0) -> Tree:
            return self.at(part, own, depth + deeper, is_alone=False)

        match tree:
            case Name(name, _, otherwise):
                name = name if name in self._members or not otherwise else otherwise
                if name == "total" and name not in {*self._stated.info, *self._stated.definitions}:
                    return self.term(r"\mathrm{total}")
                if name not in self._members or (indices and indices == ("i", "j")[: len(indices)]):
                    return tree
                latex = self._members[name]
                return self.term(_subscripted(latex, *indices) if indices else latex)
            case Call("sum", (vector,)):
                return self._summed(dummy, inside(vector, (dummy,), 1), is_alone)
            case Call("@", (left, right)):
                kept = rank_of(left, self._ranks) - 1
                factors = [
                    inside(left, (*indices[:kept], dummy), 1),
                    inside(right, (dummy, *indices[kept:]), 1),
                ]
                return self._summed(dummy, product_of(factors), is_alone)
            case Call("each", items):
                shown = [self.latex(item) for item in items]
                shown = shown if len(shown) <= _MOST_LISTED else [*shown[:2], r"\ldots", shown[-1]]
                return self.term(rf"\left({', '.join(shown)}\right)_{{{indices[0]}}}")
            case Call(function, arguments, text):
                return Call(function, tuple(map(inside, arguments)), text)
            case Chain(above, (Link("/", below),)) if is_alone:
                parts = self.at(above, indices, depth), self.at(below, indices, depth)
                return product_of(parts[:1], parts[1:])
            case Chain(first, links):
                return Chain(inside(first), tuple(Link(o, inside(one)) for o, one in links))
        return tree

    def expression(self, tree: Tree, is_alone: bool = False) -> Expression:
        return Expression(tree_text(self.at(tree, ("i", "j"), is_alone=is_alone)))

    def _stem_and_label(self, name: str | None) -> tuple[str | None, str | None]:
        for stem in self._groups.stems:
            if name in (members := self._groups.members(stem)):
                return stem, self._groups.labels[members.index(name)]
        return name, None

    def _only_in(self, label: str | None, rate: Tree) -> Expression:
        if label is None:
            return self.expression(rate)
        own = {f"{stem}_{label}": Name(stem, 0) for stem in self._groups.stems}
        test = self.term(f"[i = {_label_latex(label)}]")
        return self.expression(product_of([test, substituted(rate, own)]))

    def flows(self, flow: StatedFlow) -> Iterator[StatedFlow]:
        """Index a flow. One that leaves its group is an outflow, and an inflow somewhere else."""
        rate = flow.rate.tree
        (source, left), (target, entered) = map(self._stem_and_label, (flow.source, flow.target))
        flow = flow._replace(source=source, target=target)
        if flow.ages:
            younger = Expression(tree_text(self.at(rate, ("i-1",), is_alone=False)))
            yield flow._replace(target=None, rate=self.expression(rate), ages=False)
            yield flow._replace(source=None, rate=younger, ages=False)
        elif left == entered or None in (source, target):
            yield flow._replace(rate=self._only_in(left or entered, rate))
        else:
            yield flow._replace(target=None, rate=self._only_in(left, rate))
            yield flow._replace(source=None, rate=self._only_in(entered, rate))


def one_group(stated: Statement) -> Indexed:
    indexer, groups = _Indexer(stated), stated.outline.groups
    compartments = tuple(groups.collapsed(stated.outline.compartments))
    infected = set(stated.outline.infected)
    definitions = {n: indexer.expression(one.tree, True) for n, one in stated.definitions.items()}
    flows = [one for flow in stated.flows for one in indexer.flows(flow)]
    equations, new_infections = (
        {name: indexer.expression(one.tree) for name, one in table.items() if name in compartments}
        for table in (stated.equations, stated.new_infections)
    )
    parameters = [name for name in indexer.symbols if name not in {*compartments, *definitions}]
    template = dataclasses.replace(
        stated,
        document={},
        identity=f"{stated.identity} indexed",
        outline=stated.outline._replace(
            compartments=compartments,
            infected=tuple(name for name in compartments if infected & {*groups.members(name)}),
            groups=Groups(),
        ),
        info=dict.fromkeys(parameters, ParameterInfo()),
        # Only their sizes matter, for telling which terms of equations are transfers.
        values={name: _typical(stated, name) for name in parameters},
        initial=dict.fromkeys(compartments, Expression("1")),
        definitions=definitions,
        constants={},
        flows=flows,
        equations=equations,
        new_infections=new_infections,
        disease_free={},
        period=None,
        structure=Structure(),
        events=[],
        noise=[],
        grouped={},
        ranks={},
        history={},
        gamma_delays={},
        symbols=dict(indexer.symbols),
    )
    return Indexed(FileModel(template, tuple(template.values.values())), indexer.latex)


def _typical(stated: Statement, name: str) -> np.float64:
    value = (
        stated.grouped[name].values.mean() if name in stated.grouped else stated.values.get(name)
    )
    return np.float64(value if isinstance(value, float) else 0.5)
