"""Padded rows change no answer, and spare the compilation."""

import numpy as np
import pytest
from scipy import stats
from support import Line, compilations

import hbvjax
from hbvjax.fitting.objective.base import GRADIENT_COST, scores
from hbvjax.fitting.problem import objective_of


def line(rows, **options):
    t = np.arange(1.0, rows + 1)
    y = 20 + 2 * t + np.random.default_rng(rows).normal(size=rows)
    free = {"a": (0, 50), "b": (0, 5)}
    return (
        t,
        y,
        hbvjax.FitProblem(Line(), {"t": t, "y": y}, observe={"y": "y"}, free=free, **options),
    )


def test_a_few_more_rows_compile_nothing_and_match_least_squares():
    hbvjax.bootstrap(hbvjax.fit(line(9)[-1], "lm"), 4)
    for rows in (10, 13, 16):
        t, y, problem = line(rows)
        with compilations() as compiled:
            found = hbvjax.fit(problem, hbvjax.LevenbergMarquardt(starts=rows))
            hbvjax.bootstrap(found, 4)
        exact = stats.linregress(t, y)
        assert compiled == [] and len(found.t) == len(found.residuals()) == rows
        assert found.parameters == pytest.approx({"a": exact.intercept, "b": exact.slope}, 1e-5)
        assert found.identifiability.standard_errors["b"] == pytest.approx(exact.stderr, 1e-4)


@pytest.mark.long
@pytest.mark.warns("autocorrelated", "not_converged")
def test_a_few_more_starts_compile_nothing_and_each_counts_once():
    problem = line(9, solver="explicit")[-1]
    hbvjax.fit(problem, hbvjax.Optax(starts=5, steps=3))
    with compilations() as compiled:
        found = hbvjax.fit(problem, hbvjax.Optax(starts=7, steps=3))
    assert (compiled, found.starts, found.evaluations) == ([], 7, 7 * 3 * GRADIENT_COST)


@pytest.mark.parametrize("rows", [1, 7, 8, 129, 1000])
def test_the_loss_is_that_of_the_rows_alone(rows):
    t, y, problem = line(rows, loss="gaussian", noise=2)
    assert problem.loss() == pytest.approx(-stats.norm.logpdf(y, 5 + t, 2).sum())
    assert rows <= len(objective_of(problem).row_times) <= max(rows + 7, 1.125 * rows)


def test_a_negative_compartment_is_charged_once_at_the_last_time(typed):
    model = typed("""
        compartments = { y = 1 }
        parameters = { k = 0.1 }
        equations = { y = "-k" }
    """)
    t = np.arange(1.0, 26)
    data, free = {"t": t, "y": 1 - t / 24.5}, {"k": (0, 1)}
    problem = hbvjax.FitProblem(
        model, data, observe={"y": "y"}, free=free, loss="gaussian", noise=1, solver="explicit"
    )
    (score,) = scores(objective_of(problem), np.array([[1 / 24.5]]))
    slack = (data["y"][-1] - 1e-3) / data["y"][0] / 1e-3
    assert score - problem.loss({"k": 1 / 24.5}) == pytest.approx(slack**2, rel=1e-2)
