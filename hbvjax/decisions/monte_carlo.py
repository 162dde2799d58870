"""Monte Carlo standard errors of means and shares over draws."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from hbvjax.solve.stochastic.summaries import share_error


@dataclass(frozen=True)
class MonteCarlo:
    """Standard errors over the last axis. With one draw nothing is random, and they are zero.

    The draws of a Markov chain are not independent, so for those it takes batch means.
    """

    is_a_chain: bool = False

    def of_mean(self, values: Float[np.ndarray, "... draws"]) -> Float[np.ndarray, "..."]:
        count = values.shape[-1]
        if count < 2:
            return np.zeros(values.shape[:-1])
        plain = values.std(-1, ddof=1) / math.sqrt(count)
        if not self.is_a_chain or count < 4:
            return plain
        batches = np.array([one.mean(-1) for one in np.array_split(values, math.isqrt(count), -1)])
        return np.maximum(plain, batches.std(0, ddof=1) / math.sqrt(len(batches)))

    def of_share(self, marks: Bool[np.ndarray, "... draws"]) -> Float[np.ndarray, "..."]:
        least = share_error(marks.mean(-1), marks.shape[-1]) if marks.shape[-1] > 1 else 0.0
        return np.maximum(least, self.of_mean(marks.astype(float)))
