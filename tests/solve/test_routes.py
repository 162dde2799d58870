"""Troughs and failures, by way of a fit, a projection, a control and a steady state."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from generated import troughs

import hbvjax
from hbvjax.uncertainty.draws import Draws

pytestmark = pytest.mark.long


def case(name):
    return hbvjax.load(Path(__file__).with_name("cases") / f"{name}.toml")


@pytest.mark.optimised
@pytest.mark.warns("no_r0", "autocorrelated")
def test_a_virus_that_falls_on_treatment_and_rebounds_is_fitted():
    fit = hbvjax.fit(case("rebound_fit"), "lm")
    assert fit.parameters == pytest.approx({"delta": 0.5, "p": 500}, rel=1e-5)


@pytest.mark.optimised
def test_a_control_is_found_through_a_trough():
    found = hbvjax.optimal_control(case("trough_control"))
    assert found.converged and 0.0051 < found.objective <= 0.00518121


@pytest.fixture(scope="module")
def fit():
    return hbvjax.fit(case("trough_project"), "lm")


def draws_of(fit, betas):
    return Draws(fit, "nuts", {"beta": np.array([betas], float)}, "", ())


@pytest.mark.exhaustive
def test_a_projection_goes_through_a_trough_whatever_its_times(fit):
    draws = draws_of(fit, [475] * 100)
    for times in ([4, 16], [3, 6.78, 16]):
        found = hbvjax.project(draws, times)
        assert found.bands["baseline"]["y"].median[-1] == pytest.approx(0.0897, abs=5e-5)
        assert not found.warnings
    with pytest.raises(hbvjax.ComputationError, match="100 of 100 draws.*out of steps"):
        hbvjax.project(draws, [4, 16], solver=hbvjax.SolverOptions("explicit", max_steps=10))


def test_a_few_failed_draws_are_left_out_and_more_are_a_failure(fit):
    with pytest.warns(hbvjax.ModelWarning, match="2 of 100 draws failed and are left out"):
        hbvjax.project(draws_of(fit, [475] * 98 + [np.nan] * 2), [4, 16])
    with pytest.raises(hbvjax.ComputationError, match="3 of 100 draws.*not a number"):
        hbvjax.project(draws_of(fit, [475] * 97 + [np.nan] * 3), [4, 16])


def test_what_underflows_before_a_projection_is_not_forgotten(fit):
    """Slow births bring the next epidemic at about t = 700, after a fall to 1e-1500."""
    problem = fit.problem.replace(model=fit.model.replace(mu=2e-4))
    slow = dataclasses.replace(fit, problem=problem, model=problem.model)
    with pytest.raises(hbvjax.ComputationError, match="too near zero"):
        hbvjax.project(draws_of(slow, [475] * 100), [100, 1500])


def test_a_steady_state_must_be_stable_to_what_is_present(typed):
    """The Brusselator rests at (1, b), which is unstable for b > 2. The absent I would grow."""
    model = typed("""
        compartments = { x = 1, y = "b", I = 0 }
        parameters = { b = 3 }
        equations = { x = "1 + x^2*y - (b + 1)*x", y = "b*x - x^2*y", I = "I" }
        [fit]
        data = { t = [1, 2], values = { y = [1.5, 1.5] }, labels = ["a", "a"] }
        observe = { y = "y" }
        free = { b = [1, 4] }
        steady_state = { a = "a" }
        solver = "implicit"
    """)
    problem = model.fit_problem()
    assert problem.loss({"b": 1.5}) < 1e-12 and problem.loss({"b": 3.0}) == np.inf


@pytest.mark.exhaustive
@pytest.mark.parametrize("seeds", [range(30, 34)], ids=["treatment"])
def test_generated_models_agree_with_scipy_by_every_route(seeds):
    found, lowest = zip(*map(troughs.verdicts, seeds), strict=True)
    assert min(lowest) < np.log(1e-20)
    assert {verdict for one in found for verdict in one.values()} == {"right"}, found
