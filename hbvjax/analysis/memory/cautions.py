"""What a reader should know of an analysis under delays or fractional orders."""

from collections.abc import Iterable

import numpy as np

from hbvjax.analysis.system import System
from hbvjax.common.notices import Code, Notice
from hbvjax.model.memory.fractional import Derivative, derivative_of, known_orders
from hbvjax.solve.fractional.cautions import fractional_notices, rates_read_the_order

from .totals import depend_on_the_path


def family_notices(system: System, conserved: np.ndarray) -> list[Notice]:
    text = (
        "The equilibria form a family, and the total that would choose among them is not "
        "conserved on the way. One of them is shown. Simulate to see which is reached."
    )
    return [Notice(Code.NOT_ISOLATED, text)] if depend_on_the_path(system, conserved) else []


def stability_notices(system: System, spectra: Iterable[np.ndarray]) -> list[Notice]:
    """Return the cautions on fractional stability, given each state's eigenvalues."""
    model = system.model
    if (kind := derivative_of(model)) is None:
        return []
    notes, lack = fractional_notices(model), 1 - known_orders(model).min()
    if kind is not Derivative.CAPUTO and any((lack * one.real > 1).any() for one in spectra):
        text = (
            f"An eigenvalue exceeds 1/(1 - order). The {kind.title()} derivative then counts it as "
            "stable, but only because a disturbance changes its sign at once, which no compartment "
            "can. Use a higher order, or a shorter unit of time."
        )
        notes.append(Notice(Code.JUMP_AT_START, text))
    if rates_read_the_order(model):
        text = (
            "The rates depend on the order, and each critical order holds them as they are now. "
            "For the order at which stability does change, draw the bifurcation diagram in it."
        )
        notes.append(Notice(Code.HOLDS_AT_THESE_VALUES, text))
    return notes
