"""A hundred and twenty coefficients without bounds, in a problem of linear least squares."""

import jax
import numpy as np
import pytest

import hbvjax
from hbvjax.fitting.objective.base import inspect_alone
from hbvjax.fitting.optimisers.convergence import has_converged
from hbvjax.fitting.problem import objective_of

SHARES = np.random.default_rng(0).normal(size=(2, 120))
TIMES = np.array([1.0, 2.0, 3.0])
DESIGN = np.outer(TIMES, SHARES[0]) + np.outer(TIMES**2 / 2, SHARES[1])
SEEN = np.array([101.0, 103.0, 102.0])


class Parabola(hbvjax.Model):
    compartments, initial = ("y",), {"y": 100}
    weights: jax.Array

    def flows(self, t, x):
        return [hbvjax.Flow(None, "y", (SHARES[0] + t * SHARES[1]) @ self.weights)]


@pytest.mark.long
def test_the_jacobian_and_the_verdict_agree_with_linear_algebra():
    problem = hbvjax.FitProblem(
        Parabola(np.zeros(120)),
        {"t": TIMES, "y": SEEN},
        observe={"y": "y"},
        free={"weights": None},
        loss="gaussian",
        noise=1.0,
        solver="explicit",
    )
    objective = objective_of(problem)
    best = np.linalg.lstsq(DESIGN, SEEN - 100)[0]
    assert objective.has_many_weights
    assert inspect_alone(objective, best).jacobian[:3] == pytest.approx(DESIGN)
    assert has_converged(objective, best)
    assert not has_converged(objective, 0.8 * best)
