"""What a model file says of the past: its delays, its [history] and its [fractional] orders."""

import dataclasses
from collections.abc import Collection, Mapping

from hbvjax.common.errors import InputError, require_known
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.printing.text import tree_text, with_names
from hbvjax.expressions.tokens import canonical
from hbvjax.expressions.tree import Call, Name, Tree
from hbvjax.model.memory.fractional import Fractional
from hbvjax.model.memory.history import may_read_the_past
from hbvjax.model.model import Model
from hbvjax.solve.fractional.cautions import states_its_units
from hbvjax.structure.delays import history_formulae
from hbvjax.structure.kind import require_valid

from .document import Entry
from .file_model import FileModel, statement_of
from .statement import Statement


def read_fractional(section: Entry, parameters: Collection[str]) -> Fractional | None:
    def order(entry: Entry) -> float | str:
        if not isinstance(entry.value, str) or not entry.expression().names:
            return entry.number()
        with entry.blamed():
            require_known(name := canonical(entry.text().strip()), parameters, "parameter")
        return name

    if not section:
        return None
    section.only(("order", "kind", "raised"))
    given = section["order"]
    is_table = isinstance(given.value, dict)
    orders = {name: order(one) for name, one in given.named().items()} if is_table else order(given)
    kind = section["kind"].text("caputo")
    with section["kind"].blamed():
        return Fractional(orders, kind)


def with_rates_raised(stated: Statement, section: Entry) -> Statement:
    """Raise the parameters that `raised` lists to the order, wherever the equations read them."""
    known = [*stated.info, *stated.grouped, *stated.constants]
    raised = {canonical(entry.text()) for entry in section.items()}
    if not raised or stated.fractional is None:
        return stated
    with section.blamed():
        for name in raised:
            require_known(name, known, "parameter")
        if stated.base:
            raise InputError("The rates of a built-in `model` cannot be raised. State its flows.")
    raised |= {one for n in raised & stated.grouped.keys() for one in stated.grouped[n].places}
    orders = stated.fractional.order

    def rewritten(expression: Expression, compartment: str = "") -> Expression:
        if raised.isdisjoint(expression.meanings(known)):
            return expression
        order = orders.get(compartment) if isinstance(orders, Mapping) else orders
        if order is None:
            raise section.error(
                "With an order for each compartment, a raised rate must stand in the [equations] "
                f"themselves, unlike that in {expression.text[:60]}."
            )

        def meaning(node: Name) -> Tree:
            spelt = (one for one in (node.name, node.otherwise) if one and one in everything)
            node = Name(next(spelt, node.name), 0)
            return Call("^", (node, Expression(str(order)).tree)) if node.name in raised else node

        return Expression(tree_text(with_names(expression.tree, meaning)))

    everything = {*known, *stated.definitions, *stated.outline.names}
    definitions = {
        name: one if name in raised else rewritten(one) for name, one in stated.definitions.items()
    }
    return dataclasses.replace(
        stated,
        definitions=definitions,
        constants={name: definitions[name] for name in stated.constants},
        flows=[flow._replace(rate=rewritten(flow.rate)) for flow in stated.flows],
        equations={name: rewritten(one, name) for name, one in stated.equations.items()},
        new_infections={name: rewritten(one, name) for name, one in stated.new_infections.items()},
        disease_free={name: rewritten(one, name) for name, one in stated.disease_free.items()},
    )


@states_its_units.register
def _(model: FileModel) -> bool:
    return "raised" in statement_of(model).document.get("fractional", {})


history_formulae.register(FileModel, lambda model: statement_of(model).history)


def check_memory(model: Model, stated: Statement, root: Entry) -> None:
    """Check the delays and the orders against the finished model."""
    if stated.history and not (may_read_the_past(model) or stated.gamma_delays):
        raise root["history"].error("The model has no delay that would read it. Remove it.")
    require_valid(model)
