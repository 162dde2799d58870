"""One-way sensitivity of the net benefit: the sets of values that it needs, and its bars."""

from collections.abc import Mapping, Sequence

import numpy as np

from .comparison import Bar, Increments, Tornado
from .uncertain import Uncertain

FITTED = "fitted parameters"
_MOST_FITTED = 200


class OneWay:
    """The sets of a tornado: the centre, each uncertain value at its two ends, and a fit's draws.

    Fitted parameters are correlated, so one of them alone at an end of its interval would not fit
    the data. They make one bar, which holds the central part of their draws.
    """

    def __init__(
        self,
        uncertain: Uncertain,
        level: float,
        estimates: Mapping[str, float] = {},
        fitted: Mapping[str, np.ndarray] = {},
    ):
        self._shares = np.array([(1 - level) / 2, (1 + level) / 2]).clip(1e-6, 1 - 1e-6)
        self._ends = {name: uncertain.quantiles(name, self._shares) for name in uncertain.names}
        centre = {name: uncertain.quantiles(name, np.array(0.5)) for name in uncertain.names}
        self.singles = 1 + 2 * len(centre)
        thinned = {name: one[:: -(-len(one) // _MOST_FITTED)] for name, one in fitted.items()}
        self.count = self.singles + max(map(len, thinned.values()), default=0)
        self.sets = {n: np.full(self.count, one) for n, one in {**estimates, **centre}.items()}
        for name, ends in self._ends.items():
            self.sets[name][self.places(name)] = ends
        for name, values in thinned.items():
            self.sets[name][self.singles :] = values

    def places(self, name: str) -> np.ndarray:
        return 2 * list(self._ends).index(name) + np.array([1, 2])

    def tornado(self, found: Increments, willingness: Sequence[float]) -> dict[str, Tornado]:
        """Make each scenario's bars from its results in these sets. They need a willingness."""
        if not len(willingness) or self.count == 1:
            return {}
        benefits = np.array([found.net_benefit(amount) for amount in willingness])

        def of_scenario(benefit: np.ndarray) -> Tornado:
            bars = {
                name: Bar((float(low), float(high)), *benefit[:, self.places(name)].T)
                for name, (low, high) in self._ends.items()
            }
            if self.count > self.singles:
                ends = np.nanquantile(benefit[:, self.singles :], self._shares, axis=1)
                bars[FITTED] = Bar(None, *ends)
            widths = {n: np.nan_to_num(abs(one.high - one.low)[-1]) for n, one in bars.items()}
            return Tornado(
                benefit[:, 0], {n: bars[n] for n in sorted(bars, key=lambda n: -widths[n])}
            )

        return {name: of_scenario(benefits[:, row]) for row, name in enumerate(found.names) if row}
