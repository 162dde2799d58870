"""Equations with noise, against closed forms."""

import diffrax
import jax
import numpy as np
import pytest
from scipy import stats
from support import SIR, case

import hbvjax
from hbvjax import Flow, InputError, simulate_stochastic

pytestmark = pytest.mark.optimised


class Geometric(hbvjax.Model):
    compartments = ("I",)
    initial = {"I": 10}
    r: float = 0.1
    sigma: float = 0.2

    def flows(self, t, x):
        return [Flow(None, "I", self.r * x.I)]

    def noise(self, t, x):
        return [{"I": self.sigma * x.I}]


def is_lognormal(values, drift, variance):
    logs = stats.norm(np.log(10) + drift - variance / 2, np.sqrt(variance))
    return stats.kstest(np.log(values), logs.cdf).pvalue > 1e-3


def last(model, times=(5,), runs=20_000, name="I", **options):
    return simulate_stochastic(model, times, runs=runs, paths=runs, **options).paths[name][:, -1]


def test_the_noise_is_itos_in_a_file_and_in_a_class():
    values = last(case("geometric"), seed=1)
    assert is_lognormal(values, 0.5, 0.2) and not is_lognormal(values, 0.6, 0.2)
    np.testing.assert_allclose(last(Geometric(), seed=1), values, rtol=1e-12)
    assert is_lognormal(last(case("geometric").replace(sigma=1.5)), 0.5, 11.25)


@pytest.mark.long
@pytest.mark.parametrize("solver", [diffrax.Euler(), diffrax.ItoMilstein(), diffrax.SPaRK()])
def test_other_solvers_reach_the_same_solution(solver):
    np.testing.assert_allclose(
        last(Geometric(), runs=200, solver=solver), last(Geometric(), runs=200), rtol=0.05
    )


def test_a_solver_that_would_be_wrong_is_refused():
    for solver in (diffrax.Tsit5(), diffrax.ShARK(), "implicit"):
        with pytest.raises(InputError, match="general SDEs"):
            simulate_stochastic(Geometric(), solver=solver)
    with pytest.raises(InputError, match="For jumps"):
        simulate_stochastic(SIR(), solver=diffrax.Heun())


def test_gradients_along_the_path():
    def final(values):
        return last(Geometric(*values), runs=40)

    point = np.array([0.1, 0.2])
    values, slopes = final(point), jax.jit(jax.jacfwd(final))(point)
    brownian = (np.log(values / 10) - 0.4) / 0.2
    np.testing.assert_allclose(slopes[:, 0], 5 * values, rtol=2e-3)
    np.testing.assert_allclose(slopes[:, 1] / values, brownian - 1, atol=0.02)
    steps = 1e-6 * np.eye(2)
    differences = np.transpose([final(point + one) - final(point - one) for one in steps]) / 2e-6
    np.testing.assert_allclose(slopes, differences, rtol=1e-5)
    np.testing.assert_allclose(jax.grad(lambda v: final(v).sum())(point), slopes.sum(0), rtol=1e-9)


@pytest.mark.long
def test_one_motion_in_two_equations_keeps_their_total(typed):
    model = typed("""
        infected = ["I"]
        compartments = { S = 0.9, I = 0.1 }
        flows = [
            { from = "S", to = "I", rate = "2*S*I", infection = true },
            { from = "I", to = "S", rate = "I" },
        ]
        noise = [{ S = "-0.6*S*I", I = "0.6*S*I" }]""")
    result = simulate_stochastic(model, [30], runs=3000)
    np.testing.assert_allclose(result.paths["S"] + result.paths["I"], 1, rtol=1e-12)
    # The stationary density, from the Fokker-Planck equation.
    i = np.linspace(0.01, 0.99, 5000)
    drift, variance = i * (1 - 2 * i), (0.6 * i * (1 - i)) ** 2
    density = np.exp(np.cumsum(2 * drift / variance) * (i[1] - i[0])) / variance
    assert abs(result.mean["I"][0] - i @ density / density.sum()) < 4 * result.mean_error["I"][0]


@pytest.mark.warns("negative_compartment")
def test_negative_paths_are_reported_and_not_clipped(typed):
    model = typed('compartments = { X = 1 }\nequations = { X = "20*(1 - X)" }\nnoise = [{ X = 4 }]')
    result = simulate_stochastic(model, [2], runs=5000, paths=5000)
    assert stats.kstest(result.paths["X"][:, 0], stats.norm(1, np.sqrt(0.4)).cdf).pvalue > 1e-3
    assert "turns negative: X. It is not clipped" in result.warnings[0]


@pytest.mark.long
def test_events_series_and_pulses(typed):
    model = typed("""
        compartments = { I = 10 }
        parameters = { s = { times = [0, 1.234], values = [0, 0.3] } }
        equations = { I = "I*100/sqrt(pi)*exp(-((t - 2.2)/0.01)^2)" }
        noise = [{ I = "s*I" }]
        events = [{ at = 3.21, set = { I = "I/2" } }]""")
    assert is_lognormal(last(model, runs=4000), 1 - np.log(2), 0.09 * (5 - 1.234))


@pytest.mark.long
def test_groups_share_a_motion_unless_each_has_its_own(typed):
    text = 'groups = ["a", "b"]\ncompartments = { I = [10, 10] }\nequations = { I = "-0.1*I" }\n'
    for noise, correlation in (
        ('{ I = "0.1*I" }', 1),
        ('{ I_a = "0.1*I_a" }, { I_b = "0.1*I_b" }', 0),
    ):
        paths = simulate_stochastic(typed(f"{text}noise = [{noise}]"), [5], paths=1000).paths
        assert is_lognormal(paths["I_b"][:, 0], -0.5, 0.05)
        assert np.corrcoef(paths["I_a"].T, paths["I_b"].T)[0, 1] == pytest.approx(
            correlation, abs=0.13
        )


def test_a_stiff_model_fails_at_once_with_the_cause():
    with pytest.raises(hbvjax.ComputationError, match="far faster than the rest"):
        last(Geometric(r=-1e9))


def test_no_gradient_is_silently_missing_a_trigger():
    class Treated(Geometric):
        events = [hbvjax.Event(when="I > 12", set={"r": 0})]

    with pytest.raises(InputError, match="trigger"):
        jax.grad(lambda r: last(Treated(r=r), runs=4).sum())(0.1)


@pytest.mark.warns("noise_left_out")
def test_a_plain_solve_says_that_it_has_no_noise():
    result = hbvjax.simulate(case("geometric"), [5])
    assert result.values["I"] == pytest.approx(10 * np.exp(0.5))
    assert "--runs" in result.warnings[0]


def test_so_do_a_batch_and_a_traced_solve():
    model = case("geometric")
    for solve in (
        lambda: hbvjax.simulate_batch(model, {"b": [0.3, 0.4]}, [1, 5]),
        jax.jit(lambda: hbvjax.simulate(model, [1, 2, 5]).values),
    ):
        with pytest.warns(hbvjax.ModelWarning, match="leaves the model's noise out"):
            solve()


def test_an_older_class_may_use_the_name():
    class Older(SIR):
        def noise(self, level):
            return level

    assert simulate_stochastic(Older(), [0], runs=2).method == "exact"


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ('[{ J = "I" }]', "noise\\[1\\].J: Unknown compartment"),
        ('[{ I = "s*I" }]', "noise\\[1\\].I.*'s'"),
        ("[{}]", "Give its coefficient"),
        ('[{ I = "I(t - 1)" }]', "cannot have a delay"),
        ('{ I = "I" }', "Expected a list"),
    ],
)
def test_mistakes_in_a_file(typed, noise, message):
    with pytest.raises(InputError, match=message):
        typed(f'compartments = {{ I = 1 }}\nequations = {{ I = "-I" }}\nnoise = {noise}')
