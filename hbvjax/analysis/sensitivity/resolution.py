"""Whether an output of a solve is the model's, or only the solver's noise."""

from collections.abc import Callable

import numpy as np

from hbvjax.common.errors import ComputationError
from hbvjax.solve.solver import RELATIVE_ONLY


def resolved(
    solve: Callable[[float, float | None], np.ndarray],
    agree: Callable[[np.ndarray, np.ndarray], bool],
) -> tuple[np.ndarray, float | None]:
    """The outputs of `solve(rtol, atol)`, and its `atol`, once a finer solve leaves them alone.

    The usual absolute tolerance is tried first. Noise below it does not shrink with `rtol` in any
    regular way, so two solves that agree are not both noise.
    """
    for atol in (None, RELATIVE_ONLY):
        rough, fine = solve(1e-6, atol), solve(1e-8, atol)
        both = np.isfinite(rough) & np.isfinite(fine)
        if atol is None and not both.any():
            return fine, atol
        if both.any() and agree(rough[both], fine[both]):
            return fine, atol
    raise ComputationError(
        "The output is lost in the solver's noise: it has decayed to nothing, or hardly depends "
        "on these parameters. Take it at an earlier time (at=, or --at), or choose another."
    )
