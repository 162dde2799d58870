"""The separate infections in a model, such as strains: the blocks of its next-generation matrix."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from hbvjax.analysis.sections import Sections
from hbvjax.common.graphs import reachable, strong_components
from hbvjax.model.model import Model
from hbvjax.structure.derived import structure_of

from .per_head import generation_radius
from .reproduction import Threshold, threshold_with_indices


@dataclass(frozen=True)
class ReproductionNumber:
    """The R0 of one infection on its own, and its indices."""

    infected: tuple[str, ...]
    r0: float
    sensitivity: dict[str, float]


@dataclass(frozen=True)
class InfectionBlock:
    """One separate infection, as masks over the infected compartments."""

    core: Bool[np.ndarray, " infected"]  # those that infection passes round
    later: Bool[np.ndarray, " infected"]  # what they lead to, such as the treated
    earlier: Bool[np.ndarray, " infected"]  # what else passes it on, such as the co-infected


def links(new: np.ndarray, transitions: np.ndarray) -> Bool[np.ndarray, "infected infected"]:
    """Mark the links from each column's compartment to each row's, through F or V."""
    return (new > 0) | (np.abs(transitions) > 1e-13 * np.abs(new))


def blocks(new: np.ndarray, transitions: np.ndarray) -> list[InfectionBlock]:
    edges = links(new, transitions)
    cores = [core for core in strong_components(edges) if (new[np.ix_(core, core)] > 0).any()]
    spare = ~np.any(cores, axis=0) if cores else np.ones(len(new), bool)
    onward, backward = reachable(edges & spare[:, None]), reachable(edges & spare)
    return [InfectionBlock(core, onward @ core, core @ backward) for core in cores]


def _radius(whole: Threshold, block: InfectionBlock) -> float:
    """Return a block's R0 from F and V alone. A periodic one does not follow from their means."""
    own = np.ix_(block.core, block.core)
    new, transitions = np.asarray(whole.new)[own], np.asarray(whole.transitions)[own]
    return float(generation_radius(new, transitions)) if whole.cycle is None else np.nan


def reproduction_numbers(
    model: Model, whole: Threshold, indices: dict[str, float], sections: Sections
) -> tuple[ReproductionNumber, ...]:
    """Take each infection's R0 from its block, and its indices too if there is time for them."""
    structure = structure_of(model)
    names = np.array(structure.names(structure.is_infected), object)
    separate = blocks(np.asarray(whole.new), np.asarray(whole.transitions))
    if len(separate) < 2:
        return (ReproductionNumber(tuple(names), float(whole.r0), indices),)
    values = [_radius(whole, block) for block in separate]
    each: list[dict[str, float]] = [{} for _ in separate]

    def differentiate() -> None:
        for place in np.argsort(np.negative(values), kind="stable"):
            found, own = threshold_with_indices(model, separate[place].core)
            values[place], each[place] = float(found.r0), {n: float(own[n]) + 0.0 for n in own}

    sections.run("infections", differentiate)
    return tuple(
        ReproductionNumber(tuple(names[block.later]), value, own)
        for block, value, own in zip(separate, values, each, strict=True)
        if not np.isnan(value) or own
    )
