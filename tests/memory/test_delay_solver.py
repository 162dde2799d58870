import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import by_steps, delayed_decay
from support import SIR, as_on_a_gpu, case, compilations, sir_by_scipy

import hbvjax
from hbvjax import Flow, Infection, InputError, Status, delayed, simulate, simulate_batch

exhaustive = pytest.mark.exhaustive
SOLVERS = ["explicit", pytest.param("implicit", marks=exhaustive)]


class Latent(hbvjax.Model):
    compartments = ("S", "I", "R")
    infected = ("I",)
    initial = {"S": 990, "I": 10}
    beta: float = 0.5
    gamma: float = 0.25
    tau: float = 2.0

    def history(self, t):
        return {"I": 10 * jnp.exp(0.3 * t)}

    def definitions(self, t, x):
        return {"new": self.beta * x.S * x.I / 1000}

    def flows(self, t, x):
        arriving = Infection(None, "I", delayed(x, self.tau).new, "onset")
        return [Flow("S", None, x.new), arriving, Flow("I", "R", self.gamma * x.I)]


def latent_by_steps(times, beta=0.5, tau=2.0):
    def rates(t, y, z):
        return [-beta * y[0] * y[1] / 1000, beta * z[0] * z[1] / 1000 - y[1] / 4, y[1] / 4]

    return by_steps(rates, [990, 10, 0], lambda t: [990, 10 * np.exp(0.3 * t), 0], [tau], times)


def last(model, name, t, solver="explicit"):
    return simulate(model, jnp.atleast_1d(t), outputs=name, solver=solver).values[name][-1]


def test_the_eclipse_phase():
    found = simulate(case("eclipse"), [60, 200]).values["V"]
    np.testing.assert_allclose(found, [792879.64, 1.4897930e8], rtol=1e-7)


@pytest.mark.parametrize("solver", ["explicit", "implicit"])
def test_the_closed_form_at_repeated_times_and_on_breakpoints(solver):
    times = np.array([0, 0, 0.5, 1.1, 1.1, 2.2, 4, 6])
    found = simulate(case("linear").replace(a=0.2), times, solver=solver).values["y"]
    np.testing.assert_allclose(found[2:], delayed_decay(times[2:], 0.2, 1.1), rtol=1e-8)
    assert list(found[:2]) == [2, 2]


@pytest.mark.parametrize("solver", SOLVERS)
def test_derivatives_in_the_delay_and_the_time_agree_with_the_closed_form(solver):
    model = case("linear")

    def ours(p):
        return last(model.replace(a=p[0], tau=p[1], y=p[3]), "y", p[2], solver)

    point = np.array([0.3, 1.1, 4.0, 2.0])
    exact = jax.grad(lambda p: delayed_decay(p[2], p[0], p[1], p[3]))(point)
    np.testing.assert_allclose(jax.grad(ours)(point), exact, rtol=1e-6)
    np.testing.assert_allclose(jax.jacfwd(ours)(point), exact, rtol=1e-6)


@exhaustive
@pytest.mark.parametrize("second", [jax.hessian, lambda f: jax.jacrev(jax.grad(f))])
def test_second_derivatives(second):
    model, point = case("linear"), np.array([0.3, 1.1])

    def at_the_end(p):  # reverse over reverse takes a pass for each number in the kept steps
        return simulate(model.replace(a=p[0], tau=p[1]), [4.0], max_steps=200).values["y"][0]

    found = second(at_the_end)(point)
    np.testing.assert_allclose(found, jax.hessian(lambda p: delayed_decay(4, *p))(point), rtol=1e-5)


def test_a_class_by_every_door():
    times, taus = np.array([5.0, 30, 60]), np.array([0.3, 2.0, 7.0])
    exact = np.array([latent_by_steps(times, tau=tau)[:, 1] for tau in taus])
    np.testing.assert_allclose(simulate(Latent(), times).values["I"], exact[1], rtol=1e-7)
    batch = simulate_batch(Latent(), {"tau": taus}, times, rtol=1e-8)
    np.testing.assert_allclose(batch.values["I"], exact, rtol=1e-6)


@exhaustive
@pytest.mark.parametrize("tau", [0.2, 2.0])
@pytest.mark.parametrize("solver", ["explicit", "implicit", "auto"])
def test_gradients_of_a_class_under_jit_and_vmap(tau, solver):
    def ours(p):
        return last(Latent(beta=p[0], tau=p[1]), "I", 40.0, solver)

    point, steps = np.array([0.5, tau]), 1e-5 * np.eye(2)
    exact = [
        (latent_by_steps([40], *(point + h)) - latent_by_steps([40], *(point - h)))[0, 1] / 2e-5
        for h in steps
    ]
    found = jax.jit(jax.vmap(jax.grad(ours)))(np.array([point, [0.4, 3.0]]))[0]
    np.testing.assert_allclose(found, exact, rtol=2e-5)
    np.testing.assert_allclose(jax.jacfwd(ours)(point), exact, rtol=2e-5)


@pytest.mark.warns("samples_failed")
def test_failed_members_spoil_neither_the_others_nor_their_gradient():
    taus, rates = np.array([1.1, -1.0, np.nan, 0.7, 2.0]), np.array([0.3, 0.3, 0.3, 0.2, -1e200])

    def total(y, taus):
        sets = {"tau": taus, "a": rates}
        batch = simulate_batch(case("linear").replace(y=y), sets, [4.0], solver="explicit")
        return jnp.where(batch.ok, batch.values["y"][:, 0], 0.0).sum(), batch.status

    def exact(y, taus):
        return delayed_decay(4, 0.3, taus[0], y) + delayed_decay(4, 0.2, taus[3], y)

    found, status = jax.grad(total, (0, 1), has_aux=True)(2.0, taus)
    assert list(status[:4]) == [Status.SOLVED, Status.BAD_INPUT, Status.BAD_INPUT, Status.SOLVED]
    for ours, theirs in zip(found, jax.grad(exact, (0, 1))(2.0, np.nan_to_num(taus)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


TWO = """
    compartments = { y = 2 }
    parameters = { a = 0.2, b = 0.1, p = 1, q = 1 }
    equations = { y = "-a*y(t - p) - b*y(t - q)" }
    history = { y = 0.5 }
"""


@exhaustive
def test_two_equal_delays_each_have_their_own_derivative(typed):
    found = jax.grad(lambda p: last(typed(TWO).replace(p=p[0], q=p[1]), "y", 3.5))(np.ones(2))
    together = jax.grad(lambda tau: delayed_decay(3.5, 0.3, tau))(1.0)
    np.testing.assert_allclose(found, together * np.array([2, 1]) / 3, rtol=1e-6)


@exhaustive
@pytest.mark.parametrize("seed", range(6))
def test_random_delays_agree_with_the_method_of_steps(typed, seed):
    a, b, p, q = np.random.default_rng(seed).uniform([0, -0.2, 0.1, 0.5], [0.1, 0.1, 1, 4])
    found = simulate(typed(TWO).replace(a=a, b=b, p=p, q=q), [3, 9]).values["y"]
    exact = by_steps(lambda t, y, u, v: -a * u - b * v, [2], [0.5], [p, q], [3, 9])
    np.testing.assert_allclose(found, exact[:, 0], rtol=1e-7)


STIFF = """
    compartments = { x = 1, v = 0 }
    parameters = { k = 1e6, tau = 1.3, short = 0 }
    equations = { x = "0.6*v(t - tau) - x + 1 + sin(t)", v = "k*(x - v(t - short))" }
"""


@exhaustive
@pytest.mark.parametrize("short", [0, 1e-8])
def test_a_stiff_model_even_through_a_term_whose_delay_is_next_to_none(typed, short):
    def rates(t, y, z):
        return [0.6 * z[1] - y[0] + 1 + np.sin(t), 1e6 * (y[0] - y[1])]

    found = simulate(typed(STIFF).replace(short=short), [2, 8])
    assert found.solver == "implicit"
    exact = by_steps(rates, [1, 0], [1, 0], [1.3], [2, 8], "Radau")
    np.testing.assert_allclose(found.values["x"], exact[:, 0], rtol=1e-6)


def test_a_delay_of_zero_is_the_ode_and_a_new_delay_compiles_nothing():
    times = np.array([5.0, 30, 60])
    simulate(Latent(), times)
    with compilations() as compiled:
        found = simulate(Latent(tau=0), times).values["I"]
    np.testing.assert_allclose(found, sir_by_scipy(times)[1], rtol=1e-7)
    assert not compiled


@exhaustive
def test_the_derivative_at_a_delay_of_zero_is_the_one_from_above():
    found = jax.grad(lambda tau: last(case("linear").replace(tau=tau), "y", 4.0))(0.0)
    # To first order, y' = -a y / (1 - a tau), and the history is read for the first tau.
    assert found == pytest.approx(np.exp(-1.2) * (0.3 * 1.5 - 2 * 4 * 0.3**2), rel=1e-5)


@exhaustive
@pytest.mark.parametrize("tau", [0.02, 1.0])
def test_derivatives_at_an_equilibrium_where_nothing_makes_an_error(typed, tau):
    model = typed(f"""
        compartments = {{ y = 1 }}
        parameters = {{ s = 1 }}
        equations = {{ y = "s - y(t - {tau})" }}
    """)
    found = jax.jacfwd(lambda s: simulate(model.replace(s=s), [3.0, 12]).values["y"])(1.0)
    exact = by_steps(lambda t, y, z: 1 - z, [0], [0], [tau], [3, 12])
    np.testing.assert_allclose(found, exact[:, 0], rtol=1e-6)


@exhaustive
def test_a_short_pulse_in_the_past_and_a_jump_in_the_history_are_not_stepped_over(typed):
    model = typed("""
        compartments = { x = 0, y = 1 }
        parameters = { tau = 50 }
        equations = { x = "-2e4*(t - 20)*exp(-1e4*(t - 20)^2)", y = "x(t - tau)" }
        history = { x = "(t > -0.37)" }
    """)
    found = simulate(model, [100], atol=1e-12).values["y"]
    assert found[0] == pytest.approx(1.37 + np.sqrt(np.pi) / 100, rel=1e-7)


@exhaustive
def test_a_jump_in_a_delayed_definition_has_its_derivative_in_time(typed):
    model = typed("""
        compartments = { x = 1, y = 0 }
        parameters = { T = 2, tau = 1.5, u = { times = [0, 1], values = [1, 0.5] } }
        definitions = { out = "u*x*(t < T)" }
        equations = { x = "0", y = "out(t - tau)" }
    """)
    value, slopes = jax.value_and_grad(lambda p: last(model.replace(T=p[0], tau=p[1]), "y", 9.0))(
        np.array([2.0, 1.5])
    )
    np.testing.assert_allclose([value, *slopes], [3, 0.5, 1], rtol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_order_of_convergence_is_five(solver):
    times, steps = np.array([24.0]), np.array([1.0, 0.5])
    exact = latent_by_steps(times)[0, 1]
    found = [
        simulate(Latent(), times, solver=solver, rtol=0.5, atol=1e3, max_step=h) for h in steps
    ]
    errors = [abs(one.values["I"][0] - exact) for one in found]
    assert np.polyfit(np.log(steps), np.log(errors), 1)[0] > 4.5


@exhaustive
def test_a_trough_and_a_huge_population_are_followed(typed):
    model = typed("""
        compartments = { N = 1.4e9, I = 1 }
        parameters = { tau = 1 }
        equations = { N = "0", I = "where(t < 60, 0.1, 6)*I(t - tau) - 2*I" }
    """)
    found = simulate(model, [60, 100]).values["I"]

    def rates(t, y, z):  # of log I
        return np.where(t < 60, 0.1, 6) * np.exp(z - y) - 2

    exact = np.exp(by_steps(rates, [0], [0], [1], [60, 100])[:, 0])
    assert exact[0] < 1e-30
    np.testing.assert_allclose(found, exact, rtol=1e-6)


def test_outputs_read_the_past_and_incidences_add_up():
    outputs = {
        "late": "I(t - 3)",
        "own": lambda t, x: delayed(x, 3.0).I,
        "onset": "incidence(onset)",
    }
    found = simulate(Latent(), [1, 10, 25], outputs=outputs).values
    exact = latent_by_steps([7, 22, 25])
    np.testing.assert_allclose(found["late"], [10 * np.exp(-0.6), *exact[:2, 1]], rtol=1e-7)
    np.testing.assert_allclose(found["own"], found["late"], rtol=1e-10)
    assert found["onset"].sum() == pytest.approx(exact[2, 1:].sum() - 10, rel=1e-7)


@exhaustive
def test_an_ode_with_a_delay_in_an_output_alone_has_the_derivative_in_it():
    def reported(lag):
        return simulate(SIR(), [20.0], outputs={"x": lambda t, x: delayed(x, lag).R}).values["x"][0]

    value, slope = jax.value_and_grad(reported)(4.0)
    exact = sir_by_scipy([16.0])[:, 0]
    np.testing.assert_allclose([value, slope], [exact[2], -0.25 * exact[1]], rtol=1e-6)


@exhaustive
def test_each_group_has_its_own_delay(typed):
    model = typed("""
        groups = ["young", "old"]
        compartments = { y = [2, 2] }
        parameters = { a = 0.2, tau = [1.1, 0.6] }
        equations = { y = "-a*y(t - tau)" }
        history = { y = 0.5 }
    """)
    found = simulate(model, [4]).values
    exact = [delayed_decay(4, 0.2, tau) for tau in (1.1, 0.6)]
    np.testing.assert_allclose([found["y_young"][0], found["y_old"][0]], exact, rtol=1e-8)


@exhaustive
def test_a_delay_of_a_delay_adds_up(typed):
    model = typed("""
        compartments = { y = 2 }
        parameters = { a = 0.3 }
        definitions = { half = "y(t - 0.5)", whole = "half(t - 0.6)" }
        equations = { y = "-a*whole" }
        history = { y = 0.5 }
    """)
    found = simulate(model, [4]).values
    exact = delayed_decay(np.array([4, 3.5, 2.9]), 0.3, 1.1)
    np.testing.assert_allclose([found[n][0] for n in ("y", "half", "whole")], exact, rtol=1e-8)


@pytest.mark.warns("negative_compartment")
def test_a_negative_compartment_is_named():
    (note,) = simulate(case("linear").replace(a=1.0), np.arange(8.0)).warnings
    assert "y turns negative at t = 1.9" in note


class ByState(Latent):
    def flows(self, t, x):
        return [Flow("S", "I", delayed(x, x.I).S)]


class Pulsed(Latent):
    events = [hbvjax.Event(at=3, set={"S": 0})]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: simulate(case("linear").replace(tau=-1), np.arange(8.0)), r"y\(t - tau\) is -1"),
        (lambda: simulate(ByState()), "ByState.flows depends on the state"),
        (lambda: simulate(Latent(tau=hbvjax.Steps([0, 1], [1, 2]))), "depends on the time"),
        (lambda: simulate(Pulsed()), "with delays cannot have events"),
        (lambda: hbvjax.ode_term(Latent()), "this model has delays"),
        (lambda: hbvjax.derivative(Latent(), 0, [1, 1, 1]), "With delays"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


@exhaustive
@pytest.mark.parametrize("name", ["linear", "relaxation"])
@pytest.mark.warns("depends_on_time_unit")
def test_the_branches_of_a_gpu_agree_and_export_for_cuda(name):
    model = case(name)

    def total(y):
        return simulate_batch(model, {"y": y}, [2.0, 4.0]).values["y"].sum()

    starts = np.linspace(1, 2, 4)
    here = jax.grad(total)(starts)
    with as_on_a_gpu():
        function = jax.jit(lambda y: jax.grad(total)(y))
        np.testing.assert_allclose(function(starts), here, rtol=1e-9)
        text = jax.export.export(function, platforms=["cuda"])(starts).mlir_module()
    assert "callback" not in "".join(line for line in text.splitlines() if "custom_call" in line)
    assert "lapack" not in text


@exhaustive
def test_the_root_of_a_delayed_compartment_that_starts_empty(typed):
    model = typed("""
        compartments = { a = 1, b = 0, c = 0 }
        equations = { a = "-a", b = "a(t - 2) - b", c = "sqrt(b(t - 2)) - c" }
        history = { a = 0 }
    """)

    def rates(t, y, z):
        return [-y[0], z[0] - y[1], max(z[1], 0) ** 0.5 - y[2]]

    exact = by_steps(rates, [1, 0, 0], [0, 0, 0], [2], [7])[0, 2]
    assert simulate(model, [7]).values["c"][0] == pytest.approx(exact, rel=1e-6)


@exhaustive
@pytest.mark.optimised
def test_a_delay_that_spans_many_thousands_of_steps(typed):
    model = typed("""
        compartments = { x = 1, v = 10, y = 1 }
        equations = { x = "v - 10", v = "-40*(x - 2)", y = "x(t - 365) - y" }
    """)
    phase = 40**0.5 * 135
    exact = 2 - (np.cos(phase) + 40**0.5 * np.sin(phase)) / 41
    assert simulate(model, [500]).values["y"][0] == pytest.approx(exact, rel=1e-5)
    with pytest.raises(hbvjax.ComputationError, match="room for those within a delay"):
        simulate(model, [500], max_steps=3000)
