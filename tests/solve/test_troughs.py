"""Between epidemics the infected fall far below any usual absolute tolerance."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.stats import gamma
from support import seeded_by_a_chain

import hbvjax
from hbvjax import SolverOptions, Status

LOST = pytest.mark.warns("lost_in_noise", "samples_failed")

SLOW_BIRTHS = """
    compartments = { S = 990, I = 10 }
    parameters = { mu = 0.0004 }
    equations = { S = "mu*(1000 - S) - 1.5*S*I/1000", I = "1.5*S*I/1000 - (1 + mu)*I" }
"""


def in_logarithms(mu, times):
    def rates(t, y):
        return [mu * (1000 - y[0]) - 1.5e-3 * y[0] * np.exp(y[1]), 1.5e-3 * y[0] - 1 - mu]

    span, start = (0, times[-1]), [990, np.log(10)]
    found = solve_ivp(rates, span, start, t_eval=times, rtol=1e-11, atol=1e-11, max_step=2)
    return found.y[0], np.exp(found.y[1])


@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_the_next_epidemic_comes_on_time(typed, solver):
    times = np.linspace(0, 4000, 128)
    susceptible, infected = in_logarithms(0.0004, times)
    assert infected.min() < 1e-40
    found = hbvjax.simulate(typed(SLOW_BIRTHS), times, solver=solver)
    np.testing.assert_allclose(found.values["S"], susceptible, rtol=1e-5)
    np.testing.assert_allclose(found.values["I"], infected, rtol=1e-4)
    assert not found.warnings


def test_a_trough_between_two_outputs_is_followed_too(typed):
    found = hbvjax.simulate(typed(SLOW_BIRTHS), [3300.0], solver="explicit")
    assert found.values["S"] == pytest.approx(in_logarithms(0.0004, [3300.0])[0], rel=1e-5)


@LOST
@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_a_trough_too_deep_for_a_float_is_reported(typed, solver):
    model = typed(SLOW_BIRTHS).replace(mu=2e-5)
    found = hbvjax.simulate(model, np.linspace(0, 75_000, 128), solver=solver)
    assert [note.code for note in found.warnings] == ["lost_in_noise"]


@LOST
def test_a_fall_before_the_first_output_is_seen(typed):
    model = typed(SLOW_BIRTHS).replace(mu=2e-5)
    found = hbvjax.simulate(model, np.linspace(1000, 75_000, 128), solver="implicit")
    assert [note.code for note in found.warnings] == ["lost_in_noise"]


@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_a_chain_of_stages_is_followed_though_they_start_empty(typed, solver):
    stages = [f"E{i}" for i in range(1, 9)]
    rates = ["1.5*S*I/1000", *(f"20*{name}" for name in stages)]
    equations = [
        f'{name} = "{rate} - 20*{name}"' for name, rate in zip(stages, rates, strict=False)
    ]
    model = typed(f"""
        compartments = {{ S = 990, I = 10, {", ".join(f"{name} = 0" for name in stages)} }}
        [equations]
        S = "0.0004*(1000 - S) - {rates[0]}"
        I = "{rates[-1]} - I"
        {chr(10).join(equations)}
    """)

    def rates(t, y):
        sizes = np.exp(y)
        flows = np.append(1.5e-3 * sizes[0] * sizes[-1], 20 * sizes[1:-1])
        losses = np.append(flows[1:], sizes[-1])
        return np.append(0.0004 * (1000 - sizes[0]) - flows[0], flows - losses) / sizes

    times, start = np.linspace(0, 3750, 128), np.log([990, *[1e-14] * 8, 10])
    exact = solve_ivp(rates, (0, 3750), start, "LSODA", times, rtol=1e-11, atol=1e-11).y[-1]
    found = hbvjax.simulate(model, times, solver=solver)
    assert exact.min() < np.log(1e-25) and found.status == Status.SOLVED
    np.testing.assert_allclose(np.log(found.values["I"]), exact, atol=1e-4)


def test_an_infection_that_dies_out_for_good_is_no_cause_for_a_warning(typed):
    model = typed(SLOW_BIRTHS).replace(mu=0)
    found = hbvjax.simulate(model, np.linspace(0, 75_000, 128), solver="implicit")
    assert abs(found.values["I"][-1]) < 1e-280 and not found.warnings


def test_a_class_that_an_event_fills_again_is_no_cause_for_a_warning(typed):
    model = typed("""
        compartments = { y = 1 }
        equations = { y = "-y" }
        events = [{ at = 60, set = { y = "y + 1" } }]
    """)
    found = hbvjax.simulate(model, np.linspace(0, 127, 128))
    assert found.values["y"][np.array([59, 127])] == pytest.approx(np.exp([-59, -67]), 1e-5, 0)
    assert not found.warnings


@pytest.mark.parametrize("solver", ["explicit", "implicit"])
@pytest.mark.long
def test_a_batch_and_both_modes_of_derivative_follow_a_trough(typed, solver):
    model, times, births = typed(SLOW_BIRTHS), np.array([1000.0, 3300]), np.array([4e-4, 6e-4])
    exact = [np.log(in_logarithms(mu, times)[1]) for mu in (*births, 4e-4 + 1e-9, 4e-4 - 1e-9)]
    batch = hbvjax.simulate_batch(model, {"mu": births}, times, solver=solver)
    assert batch.ok.all() and (batch.status == Status.SOLVED).all()
    np.testing.assert_allclose(np.log(batch.values["I"]), exact[:2], atol=2e-3)

    def logs(mu):
        return jax.numpy.log(
            hbvjax.simulate(model.replace(mu=mu), times, solver=solver).values["I"]
        )

    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(mode(logs)(4e-4), (exact[2] - exact[3]) / 2e-9, rtol=1e-3)


@pytest.mark.long
@LOST
def test_every_route_passes_on_a_trough_too_deep_for_a_float(typed):
    model, times = typed(SLOW_BIRTHS).replace(mu=2e-5), np.array([75_000.0])
    with pytest.warns(hbvjax.ModelWarning, match="1 of 2 sets failed.*too near zero"):
        batch = hbvjax.simulate_batch(model, {"mu": [2e-5, 4e-3]}, times, solver="implicit")
    assert batch.status.tolist() == [Status.ACCURACY_LOST, Status.SOLVED]
    assert batch.ok.tolist() == [False, True] and np.isnan(batch.values["S"][0]).all()

    def last(mu):
        path = hbvjax.simulate(model.replace(mu=mu), times, solver="implicit")
        return path.values["S"][0], path.status

    (value, status), slope = jax.value_and_grad(last, has_aux=True)(2e-5)
    assert np.isnan([value, slope]).all() and status == Status.ACCURACY_LOST
    settings = {"observe": {"y": "S"}, "free": {"mu": (1e-5, 1e-2)}, "solver": "implicit"}
    with pytest.warns(hbvjax.ModelWarning, match="too near zero"):
        assert (
            hbvjax.FitProblem(model, {"t": [1, 75e3], "y": [1.0, 1.0]}, **settings).loss() == np.inf
        )


@LOST
def test_an_atol_above_the_trough_is_obeyed_with_a_warning(typed):
    model = typed("""
        compartments = { y = 1 }
        equations = { y = "(t - 20)*y" }
    """)
    found = hbvjax.simulate(model, [40.0], solver="implicit", atol=1e-9)
    assert found.ok and found.status == Status.ACCURACY_LOST
    assert "If you gave an atol" in found.warnings[0]


@LOST
def test_a_fall_that_takes_too_many_steps_is_given_up_with_a_warning(typed):
    model = typed("""
        compartments = { y = 1 }
        equations = { y = "-y" }
    """)
    found = hbvjax.simulate(model, [5.0, 500], solver=SolverOptions("explicit", max_steps=2000))
    assert found.ok and found.status == Status.ACCURACY_LOST and "max_steps" in found.warnings[0]
    assert found.values["y"] == pytest.approx([np.exp(-5), 0], rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_a_strain_that_is_seeded_from_nothing_is_followed(typed, solver):
    """Nothing else moves, so nothing else would keep the steps short."""
    model = typed("""
        compartments = { I = 1, A = 0, M = 0 }
        equations = { I = "0", A = "I - A", M = "1e-40*A + 3*M" }
    """)
    times = np.array([10.0, 30])
    exact = 1e-40 * (np.exp(3 * times) / 12 - 1 / 3 + np.exp(-times) / 4)
    found = hbvjax.simulate(model, times, solver=solver).values["M"]
    np.testing.assert_allclose(found, exact, rtol=1e-5)


@pytest.mark.parametrize("solver", ["explicit", "implicit"])
@pytest.mark.parametrize(
    ("growth", "on", "off", "end"),
    [(50, 0, 2, 10), (200, 0, 0.5, 100), (2000, 0, 0.05, 1e4), (500, 3.5, 3.6, 1e5)],
)
def test_a_strain_that_outgrows_its_seed_from_a_filling_chain(typed, solver, growth, on, off, end):
    model = typed(seeded_by_a_chain(10)).replace(growth=growth, on=on, off=off)
    later, _ = quad(lambda t: gamma.pdf(t, 10) * np.exp(growth * (off - t)), on, off, epsabs=0)
    exact = 1e-6 * (gamma.cdf(on, 10) * np.exp(growth * (off - on)) + later)
    found = hbvjax.simulate(model, [off, end], solver=solver)
    assert found.status == Status.SOLVED and found.values["M"][0] == pytest.approx(exact, rel=1e-5)


@pytest.mark.warns("lost_in_noise", "negative_compartment")
@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_growth_that_sets_in_before_a_chain_is_resolved_is_reported(typed, solver):
    model = typed(seeded_by_a_chain(10)).replace(growth=2e4, on=0.002, off=0.03)
    found = hbvjax.simulate(model, [0.03, 100], solver=solver)
    assert not found.ok and found.status == Status.ACCURACY_LOST
    assert "M came too near zero" in found.warnings[-1]


@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_rates_that_are_rounding_noise_cost_few_steps(typed, solver):
    model = typed("""
        compartments = { I = 1, gap = 0, x = 1 }
        equations = { I = "1 - exp(-I/2) - I", gap = "(x + 0.1) - x - 0.1", x = "-x/20" }
    """)
    found = hbvjax.simulate(model, [10.0, 200], solver=solver, max_steps=2000)
    exact = solve_ivp(lambda t, y: -np.expm1(-y / 2) - y, (0, 10), [1], rtol=1e-11, atol=1e-15).y
    assert found.status == Status.SOLVED and np.abs(found.values["gap"]).max() < 1e-12
    assert found.values["I"] == pytest.approx([exact[0, -1], 0], rel=1e-6, abs=1e-9)


def test_a_class_that_an_event_empties_stays_empty_and_is_not_lost(typed):
    model = typed("""
        compartments = { I = 1, R = 0 }
        equations = { I = "I", R = "I" }
        events = [{ at = 2, set = { I = 0 } }, { at = 60, set = { I = 1e-30 } }]
    """)
    found = hbvjax.simulate(model, [50.0, 100], solver="explicit")
    assert found.status == Status.SOLVED
    np.testing.assert_allclose(found.values["I"], [0, 1e-30 * np.exp(40)], rtol=1e-6)


def test_good_seasons_do_not_make_an_infection_that_dies_out_lost(typed):
    model = typed("""
        compartments = { I = 1 }
        equations = { I = "(15*cos(6.283*t) - 10)*I" }
    """)
    found = hbvjax.simulate(model, [50.0, 150], solver="explicit")
    assert found.status == Status.SOLVED and abs(found.values["I"][1]) < 1e-280
    assert np.log(found.values["I"][0]) == pytest.approx(
        15 * np.sin(314.15) / 6.283 - 500, abs=1e-4
    )


@pytest.mark.warns("negative_compartment")
def test_a_quantity_that_changes_sign_is_followed_as_it_dies_away(typed):
    model = typed("""
        compartments = { x = 1, y = 0 }
        equations = { x = "-x - 5*y", y = "5*x - y" }
    """)
    found = hbvjax.simulate(model, [1.0, 100], solver="explicit").values["x"]
    np.testing.assert_allclose(found, np.exp([-1, -100]) * np.cos([5, 500]), rtol=1e-4)


@pytest.mark.parametrize("extra", ["", "*(1 + (t > 1e3))", "*(1 + (I > 1e3))"], ids=str)
@pytest.mark.exhaustive
def test_an_incidence_in_a_trough_is_not_lost_in_the_running_total(typed, extra):
    """With no jump, with one that is known, and with one that is searched for."""
    model = typed(f"""
        compartments = {{ I = 1 }}
        parameters = {{ k = 1 }}
        flows = [{{ name = "out", from = "I", rate = "k*I{extra}" }}]
    """)
    times = np.array([60.0, 61, 63])

    def counts(k):
        path = hbvjax.simulate(
            model.replace(k=k), times, outputs="incidence(out)", solver="explicit"
        )
        return path.values["incidence(out)"]

    left = np.exp(-times)
    np.testing.assert_allclose(counts(1.0), -np.diff(left, prepend=1), rtol=1e-6)
    np.testing.assert_allclose(jax.jacrev(counts)(1.0)[1:], np.diff(times * left), rtol=1e-5)
