"""The tables of a model file that hold its mathematics: definitions, flows and equations."""

import graphlib
from collections.abc import Collection, Iterable

from hbvjax.common.errors import InputError, listing, require_known
from hbvjax.common.notices import Code, Notice
from hbvjax.expressions.expression import ALWAYS_KNOWN, Expression
from hbvjax.expressions.tokens import canonical
from hbvjax.expressions.tree import Call, Name, walk
from hbvjax.model.flows import Flow, Infection

from .document import Entry, Mistakes
from .file_model import Outline, StatedFlow

_STAND_IN = Expression("1")


class Reader:
    """`known` has every name that an expression may use."""

    def __init__(self, outline: Outline, known: Collection[str], mistakes: Mistakes):
        self._outline = outline
        self._known = known
        self._mistakes = mistakes

    def expression(self, entry: Entry) -> Expression:
        return self._mistakes.tried(entry.expression, _STAND_IN, self._known)

    def definitions(self, section: Entry) -> dict[str, Expression]:
        """In an order in which each follows those that it uses."""
        parsed = {n: self.expression(entry) for n, entry in section.named(self._mistakes).items()}
        needs = {n: [m for m in parsed[n].meanings(self._known) if m in parsed] for n in parsed}
        with self._mistakes.noted():
            try:
                return {n: parsed[n] for n in graphlib.TopologicalSorter(needs).static_order()}
            except graphlib.CycleError as error:
                circle = " -> ".join(reversed(error.args[1]))
                raise section.error(f"These definitions are circular: {circle}.") from None
        return dict.fromkeys(parsed, _STAND_IN)

    def flows(self, section: Entry) -> list[StatedFlow]:
        read = (self._mistakes.tried(self._flow, None, entry) for entry in section.items())
        return [flow for flow in read if flow]

    def _flow(self, entry: Entry) -> StatedFlow | None:
        entry.table()
        outline, attempt = self._outline, self._mistakes.tried
        attempt(entry.only, entry, ("name", "from", "to", "rate", "infection"))
        first = outline.compartments[0]
        source, target = (
            attempt(compartment_in, "", entry[end], outline.compartments) if entry[end] else None
            for end in ("from", "to")
        )
        infection = attempt(entry["infection"].flag, False, False)
        name = canonical(attempt(entry["name"].text, "")) if entry["name"] else None
        rate = self.expression(entry["rate"])
        with self._mistakes.noted():
            if source == target != "":
                raise entry.error("A flow needs `from`, `to` or both, and they must differ.")
            if infection and outline.infected and target not in ("", *outline.infected):
                raise entry.error(f"An infection must lead to one of: {listing(outline.infected)}.")
        if "" in (source, target):  # kept, so that its name is known to incidence()
            source, target = None, first
        return StatedFlow(Infection if infection else Flow, source, target, rate, name)

    def by_compartment(
        self, section: Entry, allowed: Collection[str], what: str, *, rates: bool = False
    ) -> dict[str, Expression]:
        found = {}
        for name, entry in section.named(self._mistakes, rates=rates).items():
            expression = self.expression(entry)
            with self._mistakes.noted(), entry.blamed():
                require_known(name, allowed, what)
                found[name] = expression
        return found

    def constant(self, entry: Entry, fixed: Collection[str]) -> Expression:
        expression = self.expression(entry)
        with self._mistakes.noted():
            for used in expression.meanings(self._known):
                if used not in fixed and (used in self._known or used not in ALWAYS_KNOWN):
                    raise entry.error(f"This may use parameters only, and '{used}' is not one.")
            return expression
        return _STAND_IN

    def constants(self, section: Entry, fixed: Collection[str]) -> dict[str, Expression]:
        names = self.by_compartment(section, self._outline.compartments, "compartment")
        entries = section.named(self._mistakes)
        return {name: self.constant(entries[name], fixed) for name in names}

    def equations(self, section: Entry) -> dict[str, Expression]:
        compartments = self._outline.compartments
        found = self.by_compartment(section, compartments, "compartment", rates=True)
        missing = [name for name in compartments if name not in found]
        # After a mistyped key, the equation that is missing is probably that one.
        if section and len(missing) > len(section.table()) - len(found):
            with self._mistakes.noted():
                raise section.error(f"The equation is missing for: {listing(missing)}.")
        return found


def compartment_in(entry: Entry, compartments: Collection[str]) -> str:
    name = canonical(entry.text())
    with entry.blamed():
        require_known(name, compartments, "compartment")
    return name


def require_one_form(root: Entry, has_base: bool) -> None:
    if root["equations"] and (root["flows"] or has_base):
        raise InputError("Give [equations] alone, without [[flows]] or a built-in `model`.")
    if not (root["equations"] or root["flows"] or has_base):
        raise InputError("The model has no [[flows]] and no [equations]. Give one of them.")
    if root["new_infections"] and not root["equations"]:
        raise root["new_infections"].error("With flows, mark them `infection = true` instead.")


def pi_as_a_rate(expressions: Iterable[Expression], known: Collection[str]) -> list[Notice]:
    """Many papers call their recruitment pi. Left out of [parameters], it would be 3.14."""
    using = [one for one in expressions if "pi" in one.meanings(known) and "pi" not in known]
    for expression in using:
        nodes = walk(expression.tree)
        in_time = any(isinstance(node, Name) and node.name == "t" for node in nodes)
        if in_time or any(isinstance(node, Call) and node.function != "-" for node in nodes):
            continue
        text = f"In {expression.text[:60]}, pi is 3.14159. If it is a parameter, give it a value."
        return [Notice(Code.CONSTANT_ASSUMED, text)]
    return []
