"""integral, peak and peak_time, against closed forms and central differences."""

import diffrax
import jax
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import gamma as gamma_function
from support import SIR

import hbvjax

OUTBREAK = """
end = 120
infected = ["I"]
compartments = { S = 9990, I = 10, R = 0 }
parameters = { beta = 0.5, gamma = 0.2 }
equations = { S = "-beta*S*I/10000", I = "beta*S*I/10000 - gamma*I", R = "gamma*I" }
new_infections = { I = "beta*S*I/10000" }
"""
THREE = ["peak(I)", "peak_time(I)", "integral(I)"]


def both(model, of, times, **options):
    """The peak and its time at each time, and their Jacobians by parameter."""

    def solved(values):
        found = hbvjax.simulate(
            model.replace(**values), times, outputs=[f"peak({of})", f"peak_time({of})"], **options
        )
        return (jax.numpy.array(list(found.values.values())),) * 2

    return jax.jacrev(solved, has_aux=True)(model.parameters)[::-1]


def test_an_outbreak_has_its_closed_form_peak_and_indices(typed):
    model = typed(OUTBREAK)
    found = hbvjax.simulate(model, [0, 15, 120], outputs=THREE).values
    highest = 10000 - 4000 * (1 + np.log(9990 / 4000))
    # The others are by SciPy's DOP853 at 1e-12, with the root of dI/dt.
    np.testing.assert_allclose(found["peak(I)"], [10, 721.2963, highest], 1e-7)
    np.testing.assert_allclose(found["peak_time(I)"], [0, 15, 24.36187], 2e-7)
    np.testing.assert_allclose(found["integral(I)"], [0, 2656.598, 44639.54], 2e-7)
    indices = hbvjax.sensitivity(model, "peak_time(I)", at=120)
    np.testing.assert_allclose(list(indices.values()), [-1.370276, 0.370276], atol=1e-6)
    assert list(hbvjax.sensitivity(model, "peak_time(I)", at=15).values()) == [0, 0]


def test_a_batch_has_each_members_peak_and_a_flow_is_a_rate_inside():
    betas = np.linspace(0.3, 2, 40)
    outputs = ["peak(I)", "integral(incidence(cases)) + S", "peak(total)", "peak_time(total)"]
    found = hbvjax.simulate_batch(SIR(), {"beta": betas}, [400], outputs=outputs).values
    level = 250 / betas
    np.testing.assert_allclose(
        found["peak(I)"][:, 0], 1000 - level * (1 + np.log(990 / level)), 1e-6
    )
    np.testing.assert_allclose(found[outputs[1]], 990, 1e-6)
    assert (found["peak(total)"] == 1000).all()
    assert (found["peak_time(total)"] == 0).all()


@pytest.mark.long
def test_the_highest_of_many_waves_is_found_between_two_outputs(typed):
    model = typed("compartments = { y = 1 }\nparameters = { k = 0.01 }\nequations = { y = 'k*y' }")
    of = "y*sin(t)*exp(-(t/50)^2)"

    def wave(t):
        return np.exp(0.01 * t - (t / 50) ** 2) * np.sin(t)

    def slope(t):
        return (0.01 - t / 1250) * np.sin(t) + np.cos(t)

    tops = [brentq(slope, 1 + 2 * np.pi * n, 2 + 2 * np.pi * n) for n in range(30)]
    expected = [tops[0], tops[1], max(tops, key=wave)]
    found = hbvjax.simulate(model, [7, 10, 200], outputs=[f"peak({of})", f"peak_time({of})"])
    np.testing.assert_allclose(
        list(found.values.values()), [wave(np.array(expected)), expected], 1e-7
    )


GROWTH = "compartments = { y = 1 }\nparameters = { k = 0.5, c = 3 }\n"
E = np.exp(1.5)
SHARP = {
    "a bend at a stated time": (
        "equations = { y = 'where(t < c, k, -1)*y' }",
        "y",
        [E, 3],
        [0.5 * E, 1],
    ),
    "a fall at an event": (
        "equations = { y = 'k*y*(t < 5)' }\nevents = [{ at = 'c', set = { y = 'y/9' } }]",
        *("y", [E, 3], [0.5 * E, 1]),
    ),
    "a rise at an event": (
        "equations = { y = '-k*y' }\nevents = [{ at = 'c', set = { y = 'y + 2' } }]",
        *("y", [2 + 1 / E, 3], [-0.5 / E, 1]),
    ),
    "a trigger": (
        "equations = { y = 'k*y' }\nevents = [{ when = 'y > c', set = { k = -1 } }]",
        *("y", [3, 2 * np.log(3)], [1, 2 / 3]),
    ),
    "sliding": ("equations = { y = 'where(y < c, k, -1)*y' }", "y", [3, 2 * np.log(3)], [1, 2 / 3]),
    "a fall in the quantity": ("equations = { y = 'k*y' }", "y*(t < c)", [E, 3], [0.5 * E, 1]),
    "a bend in the quantity": (
        *("equations = { y = 'k*y' }", "min(y, c/y)"),
        *([np.sqrt(3), np.log(3)], [0.5 / np.sqrt(3), 1 / 3]),
    ),
}
IN_CI = ("a fall at an event", "a bend in the quantity")


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(n, marks=pytest.mark.long if n in IN_CI else pytest.mark.exhaustive)
        for n in SHARP
    ],
)
def test_a_sharp_peak_moves_with_what_makes_it(typed, case):
    text, of, values, slopes = SHARP[case]
    found, jacobians = both(typed(GROWTH + text), of, [6.0])
    np.testing.assert_allclose(found[:, 0], values, 1e-7)
    np.testing.assert_allclose(jacobians["c"][:, 0], slopes, 1e-6)


@pytest.mark.exhaustive
def test_a_peak_during_sliding_follows_the_mixed_rates(typed):
    """y slides at 1, where z has the mean of two rates: z' = 1 - t/2."""
    model = typed(
        "compartments = { y = 0.5, z = 5 }\n"
        "equations = { y = 'where(y < 1, 1, -1)', z = 'where(y < 1, 2, 0) - t/2' }"
    )
    found = hbvjax.simulate(model, [3.0], outputs=["peak(z)", "peak_time(z)"]).values
    np.testing.assert_allclose(list(found.values()), [[6.5], [2]], 1e-7)


@pytest.mark.exhaustive
def test_second_derivatives_of_the_peak(typed):
    model = typed(OUTBREAK)

    def peak(beta):
        return hbvjax.simulate(model.replace(beta=beta), [120.0], outputs="peak(I)").values[
            "peak(I)"
        ][0]

    def exact(beta):
        return 10000 - 2000 / beta * (1 + jax.numpy.log(9990 * beta / 2000))

    np.testing.assert_allclose(jax.hessian(peak)(0.5), jax.hessian(exact)(0.5), 1e-5)


@pytest.mark.long
def test_a_delay_has_smooth_peaks_and_peaks_on_its_breakpoints(typed):
    """Up to c, y = 1 + k t. Then y' = k - a (1 + k (t - c)), which starts below zero if a > k."""
    model = typed(
        "compartments = { y = 1 }\nparameters = { k = 0.5, c = 3, a = 0.4 }\nhistory = { y = 0 }\n"
        "equations = { y = 'k - a*y(t - c)' }"
    )
    found, jacobians = both(model, "y", [2.0, 5.0])
    np.testing.assert_allclose(found, [[2, 2.525], [2, 3.5]], 1e-8)
    np.testing.assert_allclose(jacobians["a"], [[0, -0.5625], [0, -6.25]], atol=1e-6)
    found, jacobians = both(model.replace(a=0.55), "y", [2.0, 5.0])
    np.testing.assert_allclose(found[:, 1], [2.5, 3], 1e-8)
    np.testing.assert_allclose(jacobians["c"][:, 1], [0.5, 1], 1e-6)


@pytest.mark.exhaustive
@pytest.mark.warns("negative_compartment")
def test_a_fractional_order_has_the_peak_of_its_closed_form(typed):
    model = typed(
        "compartments = { y = 1 }\nparameters = { k = 2, a = 0.7 }\nequations = { y = 'k - t' }\n"
        "fractional = { order = 'a', raised = [] }"
    )

    def path(t):
        return 1 + 2 * t**0.7 / gamma_function(1.7) - t**1.7 / gamma_function(2.7)

    found, jacobians = both(model, "y", [3.0])
    np.testing.assert_allclose(found[:, 0], [path(1.4), 1.4], 1e-6)  # at t = k a
    np.testing.assert_allclose([jacobians[n][1, 0] for n in "ka"], [0.7, 2], 1e-5)
    # By then it is at -500,000, which must not set the scale of the errors near the peak.
    late = hbvjax.simulate(model, [3000.0], outputs=["peak(y)", "peak_time(y)"]).values
    np.testing.assert_allclose(list(late.values()), [[path(1.4)], [1.4]], 1e-5)


@pytest.mark.exhaustive
@pytest.mark.warns("negative_compartment", "jump_at_start")
def test_the_first_jump_of_a_nonsingular_kernel_can_be_the_peak(typed):
    model = typed(
        "compartments = { y = 100 }\nequations = { y = '20 - 1000*t' }\n"
        "fractional = { order = 0.95, kind = 'atangana-baleanu', raised = [] }"
    )
    found = hbvjax.simulate(model, [3.0], outputs="peak(y)").values["peak(y)"]
    np.testing.assert_allclose(found, 100 + (1 - 0.95) * 20, 1e-5)


@pytest.mark.exhaustive
def test_a_short_outbreak_in_a_long_span_with_a_delay(typed):
    model = typed(
        OUTBREAK.replace("- gamma*I", "- gamma*I(t - 0.5)").replace(
            '"gamma*I"', '"gamma*I(t - 0.5)"'
        )
    )
    found = hbvjax.simulate(model, [5000.0], outputs=THREE[:2]).values

    def infected(t):
        return -float(hbvjax.simulate(model, [t], outputs="I").values["I"][0])

    best = minimize_scalar(infected, bounds=(10, 40), options={"xatol": 1e-6})
    np.testing.assert_allclose(list(found.values()), [[-best.fun], [best.x]], 1e-5)


@pytest.mark.exhaustive
def test_a_diffrax_solver_finds_the_peak_or_says_that_it_cannot(typed):
    model, solver = typed(OUTBREAK), diffrax.Tsit5()
    found = hbvjax.simulate(model, [15, 120], outputs=THREE, solver=solver).values
    np.testing.assert_allclose(found["peak_time(I)"], [15, 24.36187], 1e-6)
    with pytest.raises(hbvjax.ComputationError, match="too many peaks"):
        hbvjax.simulate(model, [120], outputs="peak(R*sin(40*t))", solver=solver, max_step=0.01)


@pytest.mark.long
def test_peaks_can_be_fitted(typed):
    data = {"t": [120.0], "height": [2338.839], "day": [24.36187]}
    problem = hbvjax.FitProblem(
        typed(OUTBREAK).replace(beta=1, gamma=0.1),
        data,
        observe={"height": "peak(I)", "day": "peak_time(I)"},
        free={"beta": (0.3, 2), "gamma": (0.05, 0.25)},
        loss="lognormal",
        noise=0.01,
    )
    found = hbvjax.fit(problem, hbvjax.LevenbergMarquardt()).parameters
    assert found == pytest.approx({"beta": 0.5, "gamma": 0.2}, 1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("peak(integral(I))", r"integral\(\) cannot stand inside peak"),
        ("delay(peak(I), 3)", r"peak\(\) cannot stand inside delay"),
        ("at(I, 3)", r"is for \[targets\]"),
        ("peak(J)", "Unknown name 'J'"),
    ],
)
def test_what_has_no_meaning_is_refused(text, message):
    with pytest.raises(hbvjax.InputError, match=message):
        hbvjax.simulate(SIR(), outputs=text)


@pytest.mark.exhaustive
@pytest.mark.parametrize("level", [5, 20])
def test_a_quantity_that_is_no_number_fails_the_solve_with_a_hint(level):
    with pytest.raises(hbvjax.ComputationError, match="Look inside each integral"):
        hbvjax.simulate(SIR(), outputs=f"integral(log(I - {level}))")


def test_a_rate_cannot_read_a_peak_but_a_compartment_may_have_the_name(typed):
    with pytest.raises(hbvjax.InputError, match="is for outputs"):
        typed(GROWTH + "equations = { y = '-peak(y)' }")
    model = typed("compartments = { peak = 1 }\nequations = { peak = '-peak(t - 1)' }")
    assert hbvjax.simulate(model, [0.5]).values["peak"] == pytest.approx(0.5)


DEATHS = """
end = 10
compartments = { I = 3 }
parameters = { k = 0.5 }
flows = [{ from = "I", rate = "k*I" }]
"""


def test_jumps_have_integrals_and_peaks_too(typed):
    """Of three lifetimes, each is exponential. The last ends after 1/3k + 1/2k + 1/k."""
    outputs = ["integral(I)", "integral(I*sin(t))", "peak(3 - I)", "peak_time(3 - I)"]
    found = hbvjax.simulate_stochastic(typed(DEATHS), [60.0], runs=4000, outputs=outputs)
    for name, mean in zip(outputs, [6, 3 / 1.25, 3, 11 / 3], strict=True):
        assert abs(found.mean[name][0] - mean) <= 4 * found.mean_error[name][0]
    assert found.sd["integral(I)"][0] == pytest.approx(np.sqrt(12), 0.06)


@pytest.mark.exhaustive
def test_noise_and_events_have_them(typed):
    text = DEATHS + "noise = [{ I = '0.3*I' }]\nevents = [{ at = 20, set = { I = 500 } }]"
    outputs = ["integral(I)", "peak_time(I) > 19.9", "peak(I) >= 500"]
    found = hbvjax.simulate_stochastic(typed(text), [19.0, 25.0], runs=4000, outputs=outputs)
    assert abs(found.mean[outputs[0]][0] - 6) <= 4 * found.mean_error[outputs[0]][0]
    assert [found.mean[name].tolist() for name in outputs[1:]] == [[0, 1], [0, 1]]
