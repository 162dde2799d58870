"""The master equation of a small jump process, by SciPy alone."""

import itertools

import numpy as np
from scipy import sparse, stats
from scipy.integrate import solve_ivp


class MasterEquation:
    """Each jump is a change and its rate, a function of the time and of every state at once."""

    def __init__(self, states, jumps):
        self.states, self.rates = np.array(states), [rate for _, rate in jumps]
        place, size = {tuple(one): i for i, one in enumerate(states)}, len(states)
        self.moves = []
        for change, _ in jumps:  # one that would leave the states does not happen
            targets = [place.get(tuple(one + change), i) for i, one in enumerate(self.states)]
            moved = sparse.csr_array((np.ones(size), (targets, range(size))), (size, size))
            self.moves.append(moved - sparse.eye_array(size))

    def at(self, *state):
        return 1.0 * (self.states == state).all(1)

    def advanced(self, p, first, last, max_step=np.inf):
        def flow(t, p):
            rates = (rate(t, *self.states.T) for rate in self.rates)
            return sum(move @ (rate * p) for move, rate in zip(self.moves, rates, strict=True))

        return solve_ivp(flow, (first, last), p, rtol=1e-8, atol=1e-12, max_step=max_step).y[:, -1]

    def p_value(self, p, *samples):
        """Pearson's test of the joint distribution, with the rare states pooled."""
        drawn = np.column_stack(samples)
        seen = np.array([(drawn == one).all(1).sum() for one in self.states])
        assert seen.sum() == len(drawn)
        expected = p / p.sum() * len(drawn)
        common = expected >= 5
        pooled = [np.append(one[common], one[~common].sum() + 1e-6) for one in (seen, expected)]
        return stats.chisquare(*pooled).pvalue


def sir(size, beta, gamma):
    """Over (S, I). `beta` is a function of the time."""
    states = [one for one in itertools.product(range(size + 1), repeat=2) if sum(one) <= size]
    return MasterEquation(
        states,
        [
            ((-1, 1), lambda t, s, i: beta(t) * s * i / size),
            ((0, -1), lambda t, s, i: gamma * i),
        ],
    )
