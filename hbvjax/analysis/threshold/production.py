"""Production, as of virions, that is marked as a new infection."""

import numpy as np

from hbvjax.common.errors import listing
from hbvjax.common.notices import Code, Notice
from hbvjax.model.model import Model
from hbvjax.structure.derived import ModelStructure, structure_of
from hbvjax.structure.populations import linked

from .per_head import generation_radius
from .reproduction import Threshold


def _produced(structure: ModelStructure) -> np.ndarray:
    """Mark the classes that a marked infection fills, though nobody uninfected ever joins them."""
    moves = [
        (one.source, one.target)
        for one in structure.transfers
        if one.source and one.target and (one.certain or one.source not in structure.infected)
    ]
    healthy = set(structure.names(structure.is_coupled & ~structure.is_infected))
    apart = (group for group in linked(structure.compartments, moves) if healthy.isdisjoint(group))
    entered = structure.mask(one.target for one in structure.transfers if one.infection)
    produced = entered & structure.mask(name for group in apart for name in group)
    return produced & (entered & ~produced).any()


def production_warnings(model: Model, found: Threshold) -> list[Notice]:
    structure = structure_of(model)
    produced = _produced(structure)
    if found.fault or not produced.any():
        return []
    text = (
        f"What fills {listing(structure.names(produced))} is marked as a new infection, but takes "
        "nobody from an uninfected class, as with the production of virions. One cycle of "
        "infection then counts as two generations, "
    )
    new, transitions = np.asarray(found.new), np.asarray(found.transitions)
    production = new * produced[structure.is_infected, None]
    whole = float(generation_radius(new - production, transitions - production))
    if found.cycle is not None or not np.isfinite(whole):
        text += "so R0 is like a square root. Unmark it for the R0 of a whole cycle."
    elif np.isclose(whole, float(found.r0) ** 2):
        text += f"so R0 is a square root. Unmark it for the R0 of a whole cycle, {whole:.6g}."
    else:
        text += f"so R0 is in part a square root. Unmark it for that of whole cycles, {whole:.6g}."
    return [Notice(Code.PRODUCTION_AS_INFECTION, text)]
