"""Any of diffrax's solvers, controllers and adjoints, and the model as a term."""

import diffrax
import jax
import numpy as np
import pytest
from support import SIR, sir_by_scipy

import hbvjax
from hbvjax import Flow, InputError, SolverOptions, Status

TIMES = np.array([5.0, 20.0])
long = pytest.mark.long


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.Dopri8(),
        pytest.param(diffrax.Kvaerno5(), marks=long),
        SolverOptions(diffrax.Heun(), stepsize_controller=diffrax.ConstantStepSize(), dt0=0.005),
    ],
    ids=["Dopri8", "Kvaerno5", "Heun"],
)
def test_a_solver_agrees_with_scipy(solver):
    found = hbvjax.simulate(SIR(), TIMES, solver=solver)
    assert found.values["I"] == pytest.approx(sir_by_scipy(TIMES)[1], rel=1e-5)


class Draining(hbvjax.Model):
    compartments, initial = ("A",), {"A": 100}
    k: float = 0.5
    opening: float = 0.7

    def flows(self, t, x):
        return [Flow("A", None, self.k * (t > self.opening) * x.A, "lost")]


def test_the_steps_are_the_solvers_own():
    euler = SolverOptions(diffrax.Euler(), dt0=0.5)
    left = hbvjax.simulate(Draining(opening=0.0), [2.0], solver=euler).values["A"]
    assert left == pytest.approx(100 * 0.75**4)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "adjoint",
    [diffrax.RecursiveCheckpointAdjoint(), None, diffrax.BacksolveAdjoint()],
    ids=["checkpoints", "default", "backsolve"],
)
def test_an_adjoint_reaches_the_rate_and_the_time_of_a_jump(adjoint):
    solver = SolverOptions(diffrax.Tsit5(), adjoint=adjoint, max_steps=200)

    def left(model):
        return hbvjax.simulate_batch(model, {"A": [40, 60]}, [2.0], solver=solver).values["A"].sum()

    slopes, value = jax.jit(jax.grad(left))(Draining()), 100 * np.exp(-0.5 * 1.3)
    assert [slopes.k, slopes.opening] == pytest.approx([-1.3 * value, 0.5 * value], rel=1e-5)


@pytest.mark.warns("samples_failed")
def test_a_failure_is_a_status():
    solver = SolverOptions(diffrax.Tsit5(), max_steps=50)
    output = "incidence(lost)"
    batch = hbvjax.simulate_batch(
        Draining(), {"k": [0.5, 1e6]}, [1.0, 2], outputs=output, solver=solver
    )
    assert batch.status.tolist() == [Status.SOLVED, Status.OUT_OF_STEPS]
    assert batch.values[output][0] == pytest.approx(-np.diff(100 * np.exp([0, -0.15, -0.65])))


@long
def test_a_fit_takes_a_diffrax_solver():
    data = {"t": TIMES, "I": sir_by_scipy(TIMES, beta=0.6)[1]}
    problem = hbvjax.FitProblem(
        SIR(), data, observe={"I": "I"}, free={"beta": (0.3, 0.7)}, solver=diffrax.Dopri5()
    )
    assert hbvjax.fit(problem, "lm").parameters["beta"] == pytest.approx(0.6, rel=1e-4)


class Dosed(Draining):
    events = [hbvjax.Event(at=1.0, set={"A": 0.0})]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hbvjax.simulate(Dosed(), solver=diffrax.Tsit5()), "cannot locate events"),
        (lambda: hbvjax.ode_term(Dosed()), "cannot hold the model's events"),
        (lambda: hbvjax.simulate(SIR(), solver=diffrax.Euler()), "dt0=0.01"),
        (lambda: SolverOptions(diffrax.Tsit5), "with brackets"),
        (lambda: SolverOptions(adjoint=diffrax.ForwardMode()), "go with a diffrax solver"),
    ],
)
def test_what_cannot_work_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_model_as_a_term():
    def infected(beta):
        term, y0 = hbvjax.ode_term(SIR(beta=beta))
        solver, adjoint = diffrax.Tsit5(), diffrax.ForwardMode()
        return diffrax.diffeqsolve(term, solver, 0, 20, 0.1, y0, adjoint=adjoint).ys[0, 1]

    value, slope = jax.jvp(infected, (0.5,), (1.0,))
    low, right, high = (sir_by_scipy(TIMES, beta)[1, 1] for beta in (0.4999, 0.5, 0.5001))
    assert [value, slope] == pytest.approx([right, (high - low) / 2e-4], rel=1e-5)
