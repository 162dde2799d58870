"""The tables of a model file that hold its mathematics: definitions, flows and equations."""

from collections.abc import Collection, Iterable

from hbvjax.common.errors import InputError, listing, require_known
from hbvjax.common.graphs import topological_order
from hbvjax.common.notices import Code, Notice
from hbvjax.expressions.expression import ALWAYS_KNOWN, Expression
from hbvjax.expressions.ranks import Rank, Ranks, rank_of, require_number
from hbvjax.expressions.tokens import canonical
from hbvjax.expressions.tree import Call, walk
from hbvjax.model.flows import Flow, Infection

from .document import Entry, Mistakes
from .groups.names import require_one_each
from .statement import Outline, StatedFlow, Statement

_FLOW_KEYS = ("name", "from", "to", "rate", "infection", "ageing", "stoichiometry")
_STAND_IN = Expression("1")


class DynamicsReader:
    """Reads a file's expressions. `known` has every name that they may use."""

    def __init__(
        self,
        outline: Outline,
        known: Collection[str],
        parameters: Collection[str],
        ranks: Ranks,
        mistakes: Mistakes,
    ):
        self._parameters = parameters
        self._outline = outline
        self._known = known
        self._ranks = ranks
        self._mistakes = mistakes
        self.groups = outline.groups

    def rank(self, expression: Expression) -> Rank:
        return rank_of(expression.tree, self._ranks)

    def _checked(self, entry: Entry, most: Rank) -> Expression:
        if isinstance(entry.value, list):
            require_one_each(entry, self.groups.labels)
        expression = entry.expression()
        with entry.blamed():
            expression.require_names(self._known, ranks=self._ranks)
            expression.require_delayable(self._parameters)
            if most is Rank.NUMBER:
                require_number(expression.tree, self._ranks)
        if self.rank(expression) > most:
            raise entry.error("This is a matrix. Multiply it by a vector with @, as in C @ I.")
        for node in walk(expression.tree):
            if isinstance(node, Call) and node.function == "each":
                require_one_each(Entry([*node.arguments], entry.key), self.groups.labels)
        return expression

    def expression(self, entry: Entry, most: Rank = Rank.NUMBER) -> Expression:
        return self._mistakes.tried(self._checked, _STAND_IN, entry, most)

    def value_of(self, name: str, entry: Entry) -> Expression:
        """Read a compartment's value: with groups, one number for all or one for each."""
        return self.expression(entry, Rank.VECTOR if name in self.groups.stems else Rank.NUMBER)

    def definitions(self, section: Entry) -> dict[str, Expression]:
        """Read the definitions, in an order in which each follows those that it uses."""
        parsed = {
            n: self.expression(entry, Rank.MATRIX)
            for n, entry in section.named(self._mistakes).items()
        }
        owners = {member: name for name in parsed for member in (name, *self.groups.members(name))}
        needs = {
            n: [owners[m] for m in parsed[n].meanings(self._known) if m in owners] for n in parsed
        }
        with self._mistakes.noted(), section.blamed():
            return {n: parsed[n] for n in topological_order(needs, "definitions")}
        return dict.fromkeys(parsed, _STAND_IN)

    def flows(self, section: Entry) -> list[StatedFlow]:
        read = (self._mistakes.tried(self._flow, None, entry) for entry in section.items())
        return [flow for flow in read if flow]

    def _flow(self, entry: Entry) -> StatedFlow | None:
        entry.table()
        outline, attempt = self._outline, self._mistakes.tried
        attempt(entry.only, entry, _FLOW_KEYS)
        source, target = (
            attempt(compartment_in, "", entry[end], outline.names) if entry[end] else None
            for end in ("from", "to")
        )
        infection, ages = (
            attempt(entry[key].flag, False, False) for key in ("infection", "ageing")
        )
        name = canonical(attempt(entry["name"].text, "")) if entry["name"] else None
        has_groups = [end in self.groups.stems for end in (source, target) if end]
        rate = self.expression(entry["rate"], Rank.VECTOR if any(has_groups) else Rank.NUMBER)
        with self._mistakes.noted():
            if source == target != "" and not ages:
                raise entry.error("A flow needs `from`, `to` or both, and they must differ.")
            entered = set(self.groups.members(target or ""))
            if (
                infection
                and outline.infected
                and target != ""
                and not entered <= {*outline.infected}
            ):
                infected = listing(self.groups.collapsed(outline.infected))
                raise entry.error(f"An infection must lead to one of: {infected}.")
        with self._mistakes.noted():
            if "" not in (source, target):
                self._check_groups(entry, has_groups, rate, ages and not infection)
                return StatedFlow(
                    Infection if infection else Flow, source, target, rate, name, ages
                )
        # Kept, so that its name is known to incidence().
        kind = Infection if infection else Flow
        return StatedFlow(kind, None, outline.compartments[0], _STAND_IN, name, False)

    def _check_groups(
        self, entry: Entry, has_groups: list[bool], rate: Expression, ages: bool
    ) -> None:
        if entry["ageing"].value is True and not (ages and has_groups == [True, True]):
            raise entry.error("Ageing is no infection, and needs `from` and `to`, with `groups`.")
        if len(set(has_groups)) > 1:
            raise entry.error("One end is a single group and the other is all. Make them alike.")
        if any(has_groups) and entry["from"] and rate is not _STAND_IN and not self.rank(rate):
            raise entry["rate"].error(
                f"This is one number, but {entry['from'].text()} has groups. Give each group's "
                "own rate, or name one group in `from` and `to`."
            )

    def by_compartment(
        self, section: Entry, allowed: Collection[str], what: str, *, rates: bool = False
    ) -> dict[str, Expression]:
        found = {}
        for name, entry in section.named(self._mistakes, rates=rates).items():
            expression = self.value_of(name, entry)
            with self._mistakes.noted(), entry.blamed():
                require_known(name, allowed, what)
                found[name] = expression
        return found

    def constant(self, entry: Entry, fixed: Collection[str], name: str = "") -> Expression:
        expression = self.value_of(name, entry)
        with self._mistakes.noted():
            for used in expression.meanings(self._known):
                if used not in fixed and (used in self._known or used not in ALWAYS_KNOWN):
                    raise entry.error(f"This may use parameters only, and '{used}' is not one.")
            return expression
        return _STAND_IN

    def constants(self, section: Entry, fixed: Collection[str]) -> dict[str, Expression]:
        names = self.by_compartment(section, self._outline.names, "compartment")
        entries = section.named(self._mistakes)
        return {name: self.constant(entries[name], fixed, name) for name in names}

    def noise(self, section: Entry) -> dict[str, Expression]:
        """Read one Brownian motion's coefficients."""
        with self._mistakes.noted():
            if not section.table():
                raise section.error('Give its coefficient in an equation, as in I = "sigma*I".')
            found = self.by_compartment(section, self._outline.names, "compartment")
            if any(one.delays for one in found.values()):
                raise section.error("Noise cannot have a delay. Remove it.")
            return found
        return {}

    def equations(self, section: Entry) -> dict[str, Expression]:
        compartments = self.groups.collapsed(self._outline.compartments)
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


def pi_warning(expressions: Iterable[Expression], known: Collection[str]) -> list[Notice]:
    """Warn where pi is read as 3.14 in a rate, since many papers call their recruitment pi."""
    using = [one for one in expressions if "pi" in one.meanings(known) and "pi" not in known]
    for expression in using:
        nodes = walk(expression.tree)
        has_a_function = any(isinstance(node, Call) and node.function != "-" for node in nodes)
        if has_a_function or "t" in expression.names:
            continue
        text = f"In {expression.text[:60]}, pi is 3.14159. If it is a parameter, give it a value."
        return [Notice(Code.CONSTANT_ASSUMED, text)]
    return []


def group_warnings(stated: Statement) -> list[Notice]:
    """Warn of flows that are sound as they stand, but are more often meant in another way."""
    notes, groups = [], stated.outline.groups
    has_ageing = any(flow.ages for flow in stated.flows)
    for flow in stated.flows:
        text, read = flow.rate.text[:60], flow.rate.meanings(stated.ranks)
        is_shared = flow.target in groups.stems and not rank_of(flow.rate.tree, stated.ranks)
        is_fixed = set(read) <= {*stated.info, *stated.constants}
        if is_shared and (has_ageing or not is_fixed):
            first = groups.members(str(flow.target))[0]
            advice = f'Every group gains the whole of {text}. For births, write to = "{first}".'
            notes.append(Notice(Code.STRUCTURE_UNCERTAIN, advice))
        lists = (stated.grouped[name].values for name in read if name in stated.grouped)
        if flow.ages and (ends := [one.flat[-1] for one in lists]) and all(ends):
            advice = (
                f"No one ages out of the last group, so its value of {text} is not used. Set it "
                "to 0, and add a flow if they are to leave."
            )
            notes.append(Notice(Code.STRUCTURE_UNCERTAIN, advice))
    return notes
