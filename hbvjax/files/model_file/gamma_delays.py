"""The [gamma_delays] of a model file, each expanded to its chain of stages.

A quantity that is delayed by a gamma distribution of whole shape n and rate k = n/mean is the last
of n stages with x_i' = k x_(i-1) - (k + loss) x_i, where x_0 is the quantity itself. This is the
linear chain trick (MacDonald, Time Lags in Biological Models, 1978).
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from hbvjax.common.errors import InputError
from hbvjax.expressions.expression import Expression

from .document import Document, Entry

_MOST_STAGES = 100


class GammaDelay(NamedTuple):
    stages: tuple[str, ...]
    of: Expression
    rate: Expression
    loss: Expression
    is_infected: bool | None  # None leaves it to what `of` reads


def _read(name: str, entry: Entry) -> GammaDelay:
    entry.only(("of", "mean", "shape", "loss", "infected"))
    shape = entry["shape"].number()
    if shape != int(shape) or not 1 <= shape <= _MOST_STAGES:
        raise entry["shape"].error(f"Give a whole number of stages, from 1 to {_MOST_STAGES}.")
    mean = entry["mean"].expression().text
    return GammaDelay(
        stages=tuple(f"{name}_stage{number + 1}" for number in range(int(shape))),
        of=entry["of"].expression(),
        rate=Expression(f"{shape:g}/({mean})"),
        loss=entry["loss"].expression() if entry["loss"] else Expression("0"),
        is_infected=entry["infected"].flag(False) if entry["infected"] else None,
    )


def _dynamics(one: GammaDelay, as_equations: bool) -> Document | list[Document]:
    rate, loss = one.rate.text, None if one.loss.text == "0" else f"({one.loss.text})"
    before = dict(zip(one.stages, (f"({one.of.text})", *one.stages), strict=False))
    if as_equations:
        lost = {stage: f" - {loss}*{stage}" if loss else "" for stage in one.stages}
        return {x: f"{rate}*{source} - {rate}*{x}{lost[x]}" for x, source in before.items()}
    flows = [{"to": one.stages[0], "rate": f"{rate}*({one.of.text})"}]
    for stage, following in zip(one.stages, (*one.stages[1:], None), strict=True):
        onward = {"to": following} if following else {}
        flows.append({"from": stage, **onward, "rate": f"{rate}*{stage}"})
        flows += [{"from": stage, "rate": f"{loss}*{stage}"}] if loss else []
    return flows


def with_stages(root: Entry) -> tuple[Entry, dict[str, GammaDelay]]:
    """Add each gamma delay's stages to a file's tables, with a definition that is the last."""
    chains = {name: _read(name, entry) for name, entry in root["gamma_delays"].named().items()}
    document, key = dict(root.table()), "equations" if root["equations"] else "flows"
    taken = {n for one in ("compartments", "parameters", "definitions") for n in root[one].table()}
    for name, one in chains.items():
        for own in taken & {name, *one.stages}:
            raise root["gamma_delays"][name].error(f"The name '{own}' is taken. Rename one.")
        added = {
            "compartments": dict.fromkeys(one.stages, 0),
            "definitions": {name: one.stages[-1]},
            key: _dynamics(one, key == "equations"),
        }
        for table, more in added.items():
            old = document.get(table, type(more)())
            document[table] = old | more if isinstance(more, dict) else old + more
    return Entry(document, root.key, root.groups), chains


def names_behind(
    expression: Expression, definitions: Mapping[str, Expression], known: Collection[str]
) -> set[str]:
    """Return every name that an expression reads, also through definitions."""
    names = expression.meanings(known)
    for name in names:
        own = definitions[name].meanings(known) if name in definitions else ()
        names.extend(one for one in own if one not in names)
    return set(names)


def infected_stages(
    chains: Mapping[str, GammaDelay],
    definitions: Mapping[str, Expression],
    known: Collection[str],
    infected: Collection[str],
) -> list[str]:
    """List the stages that hold the infection: by default, those that delay what reads it."""
    found: list[str] = []
    for name, one in chains.items():
        read = names_behind(one.of, definitions, known)
        if not read.isdisjoint(chains):
            raise InputError(
                f"gamma_delays.{name}: It reads another gamma delay. Write the first one's stages "
                "as compartments."
            )
        is_infected = not read.isdisjoint(infected) if one.is_infected is None else one.is_infected
        found += one.stages if is_infected else ()
    return found
