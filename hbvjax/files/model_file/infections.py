"""Proposing which flows are new infections, in a model that only names its infected classes.

A new infection enters an infected class, and needs both an infected and a susceptible one: it
reads the first, and either leaves or reads the second. The production of virions does not, even if
it reads an uninfected class such as interferon.
"""

from collections.abc import Iterator, Sequence

from hbvjax.common.errors import InputError, listing, require_known
from hbvjax.common.graphs import dependencies
from hbvjax.common.notices import Code, Notice
from hbvjax.expressions.expansion import multiplied_out
from hbvjax.expressions.printing.text import Precedence, precedence, signed_terms, sum_of, tree_text
from hbvjax.expressions.tokens import canonical
from hbvjax.expressions.tree import Call, Chain, Constant, Link, Name, Tree, names_in

from .document import Document, Entry

_MOST_TERMS = 200
_MINUS = Link("sign", Constant(-1.0))  # stands among the factors of a term that is subtracted

_Term = tuple[bool, Tree]  # whether it is added, and its size


def _links(term: Tree) -> list[Link]:
    if isinstance(term, Chain) and precedence(term) is Precedence.PRODUCT:
        return [Link("*", term.first), *term.links]
    return [Link("*", term)]


def _product(links: Sequence[Link]) -> Tree:
    first, *others = [links[0], *(one for one in links[1:] if one.operand != Constant(1.0))]
    return Chain(first.operand, tuple(others)) if others else first.operand


def _text(terms: Sequence[_Term]) -> str:
    return tree_text(sum_of([size if added else Call("-", (size,)) for added, size in terms]))


class _Classes:
    def __init__(self, root: Entry, infected: Sequence[str]):
        self.every = set(root["compartments"].named())
        self.infected, self.uninfected = set(infected), self.every - set(infected)
        definitions = root["definitions"].named()
        self._definitions = {name: one.expression().tree for name, one in definitions.items()}
        self.susceptible = self._susceptible(root) or self.uninfected

    def _changes(self, root: Entry) -> Iterator[tuple[str, bool, Tree]]:
        """Yield each term of each compartment's rate, and whether it is a gain."""
        for name, entry in root["equations"].named(rates=True).items():
            yield from ((name, *term) for term in self.terms(entry.expression().tree))
        for flow in root["flows"].items():
            source, target = (canonical(flow[end].text("")) for end in ("from", "to"))
            for added, size in self.terms(flow["rate"].expression().tree):
                yield from ((source, not added, size), (target, added, size))

    def _susceptible(self, root: Entry) -> set[str]:
        """Find the uninfected classes that multiply a gain of the infected.

        One that infection only adds to, and never takes from, is a response to it.
        """
        changes = [one for one in self._changes(root) if self.read_by(one[2]) & self.infected]
        gains = [size for name, added, size in changes if added and name in self.infected]
        losing = {name for name, added, _ in changes if not added}
        responding = {name for name, _, _ in changes} - losing
        return set().union(*map(self._factors, gains)) & self.uninfected - responding

    def _factors(self, tree: Tree) -> set[str]:
        """Return the compartments that multiply a formula, or that multiply each of its terms."""
        match tree:
            case Name(name) if name in self._definitions:
                return self._factors(self._definitions[name])
            case Name():
                return self.read_by(tree)
            case Chain() if precedence(tree) is Precedence.PRODUCT:
                above = (one.operand for one in _links(tree) if one.operator != "/")
                return set().union(*map(self._factors, above))
            case Chain():
                each = [self._factors(size) for _, size in signed_terms(tree)]
                return set().union(*each) if all(each) else set()
            case Call("^" | "min" | "max", arguments):
                return set().union(*map(self._factors, arguments))
        return set()

    def _needs(self, name: str) -> list[str]:
        return names_in(self._definitions[name]) if name in self._definitions else []

    def read_by(self, tree: Tree) -> set[str]:
        """Return the compartments that a formula reads, through definitions too."""
        found = dependencies(names_in(tree), self._needs)
        is_total = "total" in found and "total" not in self._definitions
        return self.every if is_total else self.every.intersection(found)

    def needs_both(self, tree: Tree) -> bool:
        return bool(self.read_by(tree) & self.infected and self.read_by(tree) & self.susceptible)

    def _gains_and_losses(self, link: Link, product: Sequence[Link]) -> list[list[Link]]:
        """Return the terms of a factor that is a gain less a loss of compartments, or none."""
        operator, factor = link
        inside = self._definitions.get(factor.name, factor) if isinstance(factor, Name) else factor
        parts = signed_terms(inside)
        if operator != "*" or len(dict(parts)) == 1 or not self.read_by(inside):
            return []
        # In I*(beta*S*(1 - P) - gamma), opening (1 - P) too would split the infection.
        is_alone = [one for one in product if one != _MINUS] == [link]
        return [
            [_MINUS] * (not is_added) + (_links(size) if is_alone else [Link("*", size)])
            for is_added, size in parts
        ]

    def terms(self, tree: Tree) -> list[_Term]:
        """Split a rate into gains and losses: (beta*S - gamma)*I is an infection and a recovery."""
        products = [[_MINUS] * (not added) + _links(size) for added, size in signed_terms(tree)]
        return [
            (links.count(_MINUS) % 2 == 0, _product([one for one in links if one != _MINUS]))
            for links in multiplied_out(products, self._gains_and_losses, _MOST_TERMS)
        ]


def _new_infections(root: Entry, classes: _Classes) -> Document:
    found = {}
    for name, entry in root["equations"].named(rates=True).items():
        terms = classes.terms(entry.expression().tree) if name in classes.infected else []
        if new := [(added, size) for added, size in terms if added and classes.needs_both(size)]:
            found[name] = _text(new)
    return found


def _marked(entry: Entry, classes: _Classes) -> Iterator[Document]:
    """Yield a flow, marked if it is an infection. A reversible flow may be split in two."""
    flow = {key: value for key, value in entry.table().items() if key != "infection"}
    source, target = (canonical(entry[end].text("")) for end in ("from", "to"))
    terms = classes.terms(entry["rate"].expression().tree)
    back = [
        (True, size) for added, size in terms if not added and source not in classes.read_by(size)
    ]
    onward = [term for term in terms if term[0] or (True, term[1]) not in back]

    def infects(start: str, end: str, own: list[_Term]) -> bool:
        gains = [size for added, size in own if added]
        if end not in classes.infected or start in classes.infected:
            return False
        return any(
            classes.read_by(g) & classes.infected if start else classes.needs_both(g) for g in gains
        )

    marks = infects(source, target, onward), infects(target, source, back)
    mark = [{"infection": True} if one else {} for one in marks]
    if not (any(marks) and back):
        yield flow | mark[0]
        return
    yield flow | {"rate": _text(onward)} | mark[0]
    ends = {key: name for key, name in (("from", target), ("to", source)) if name}
    yield ends | {"rate": _text(back)} | mark[1]


def _arrow(flow: Document) -> str:
    return f"{flow.get('from', 'outside')} to {flow.get('to')} at {str(flow['rate'])[:80]}"


def _notice(new: Sequence[str], others: Sequence[str]) -> Notice:
    text = f"These are taken as the new infections: {'; '.join(new[:20]) or 'none'}."
    if others:
        text += f" These also add to an infected class, and are not counted: {listing(others, 6)}."
    advice = "R0 depends on this. To change it, mark them in a model file, which convert writes."
    return Notice(Code.INFECTIONS_PROPOSED, f"{text} {advice}")


def with_infections(document: Document, infected: Sequence[str]) -> tuple[Document, list[Notice]]:
    """Mark the new infections of a model file, and say which they are.

    The file's own marks stay if it has them for the same infected classes.
    """
    root, infected = Entry(document), list(dict.fromkeys(map(canonical, infected)))
    if root["groups"] or root["model"]:
        raise InputError("With groups or a built-in `model`, state `infected` in the file itself.")
    classes, flows = _Classes(root, infected), root["flows"].items()
    for name in infected:
        require_known(name, root["compartments"].named(), "infected compartment")
    is_marked = root["new_infections"] or any(one["infection"].value for one in flows)
    if is_marked and {canonical(one.text()) for one in root["infected"].items()} == set(infected):
        return document, []
    document = {key: document[key] for key in document if key != "new_infections"}
    if not flows:
        new = _new_infections(root, classes)
        listed = [f"into {name} at {rate[:80]}" for name, rate in new.items()]
        changes = {"new_infections": new} if new else {}
        return document | {"infected": infected} | changes, [_notice(listed, [])]
    marked = [flow for entry in flows for flow in _marked(entry, classes)]
    entering = [f for f in marked if f.get("to") in infected and f.get("from") not in infected]
    listed, others = (
        [_arrow(f) for f in entering if ("infection" in f) == is_new] for is_new in (1, 0)
    )
    return document | {"infected": infected, "flows": marked}, [_notice(listed, others)]
