"""Rates that are undefined before the start, or at it."""

import jax
import numpy as np
import pytest

import hbvjax

WEIBULL = """
compartments = {{ y = 1 }}
parameters = {{ k = 1.5 }}
equations = {{ y = "-k*t^(k - 1)*y {}" }}
{}
"""


@pytest.mark.parametrize(
    ("term", "more"),
    [
        ("", ""),
        *(
            pytest.param(*one, marks=pytest.mark.exhaustive)
            for one in [
                ("* (t >= 0)", ""),
                ("* (t > -1)", ""),
                ("* (y > 0.001)", ""),
                ("+ 0*y(t - 1)", ""),
                ("", "fractional = { order = 1, raised = [] }"),
            ]
        ),
    ],
)
def test_a_weibull_hazard_is_not_evaluated_before_an_output_at_the_start(typed, term, more):
    model, times = typed(WEIBULL.format(term, more)), np.array([0, 0.5, 2])

    def survival(k):
        return hbvjax.simulate(model.replace(k=k), times).values["y"]

    found, slope = jax.jvp(survival, (1.5,), (1.0,))
    exact, later = np.exp(-(times**1.5)), times[1:]
    np.testing.assert_allclose(found, exact, 1e-5)
    np.testing.assert_allclose(slope, [0, *(-(later**1.5) * np.log(later) * exact[1:])], 1e-4)


@pytest.mark.exhaustive
def test_a_jump_right_at_the_start_keeps_its_derivative(typed):
    model = typed(
        "compartments = { y = 1 }\nparameters = { a = 0 }\nequations = { y = '3*(t >= a)' }"
    )
    slope = jax.grad(lambda a: hbvjax.simulate(model.replace(a=a), [0, 2]).values["y"][-1])(0.0)
    np.testing.assert_allclose(slope, -3)


def test_a_rate_that_is_no_number_at_the_start_is_not_blamed_on_the_steps(typed):
    model = typed("compartments = { y = 10 }\nequations = { y = 'log(y - 20)' }")
    with pytest.raises(hbvjax.ComputationError, match="t = 0. Look for a rate that is not a"):
        hbvjax.simulate(model, [0, 1], solver="explicit")
