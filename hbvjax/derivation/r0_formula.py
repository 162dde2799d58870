"""R0 alone, as a SymPy expression."""

import sympy

from hbvjax.analysis.system import is_periodic
from hbvjax.analysis.threshold.reproduction import checked_threshold
from hbvjax.common.errors import ComputationError
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager

from .steps import DerivationSteps

_SECONDS = 5.0


@eager()
def r0_formula(model: Model) -> sympy.Expr:
    """Return R0 as a SymPy expression, in which compartments stand for their disease-free values.

    It is checked as `derive` checks it, and has no abbreviations. Where there is no formula, or
    none is found in five seconds, this raises `ComputationError`.

    Args:
        model: A model that does not change in time.
    """
    checked_threshold(model)
    if is_periodic(model):
        raise ComputationError("The R0 of a periodic model has no formula in general.")
    steps = DerivationSteps(model, _SECONDS, 0)
    steps.up_to_r0(alone=True)
    meanings = steps.notation.meanings
    if (
        steps.dfe is None
        or not steps.infections
        or any(i.number not in meanings for i in steps.infections)
    ):
        reasons = [why for part in steps.parts.values() for why in part.left_out.values()]
        raise ComputationError(" ".join(["R0 has no formula in closed form.", *reasons[:1]]))
    formula = steps.notation.written_out(steps.r0)
    return formula.xreplace({symbol: x for x, symbol in steps.dfe.symbols.items()})
