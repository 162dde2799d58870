"""Whether an output of a solve is the model's, or only the solver's noise."""

from collections.abc import Callable

import numpy as np

from hbvjax.common.errors import ComputationError


def require_resolved(
    rough: np.ndarray, fine: np.ndarray, agree: Callable[[np.ndarray, np.ndarray], bool]
) -> None:
    """Raise unless outputs at two tolerances agree. Noise does not converge, so they would not."""
    both = np.isfinite(rough) & np.isfinite(fine)
    if both.any() and not agree(rough[both], fine[both]):
        raise ComputationError(
            "The output is lost in the solver's noise: it has decayed to nothing, or hardly "
            "depends on these parameters. Take it at an earlier time (at=, or --at), or choose "
            "another."
        )
