"""The results that are more than one solve: their derivatives, or a refusal in our own words."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SIR, compilations, sir_by_scipy

import hbvjax
from hbvjax import ControlProblem, Flow, Infection, InputError


class Vaccinated(hbvjax.Model):
    compartments, infected = ("S", "V", "I", "doses"), ("I",)
    initial = {"S": 90, "I": 10}
    births: float = 2.0
    v: float = 0.06

    def flows(self, t, x):
        return [
            Flow(None, "S", self.births),
            Flow("S", "V", self.v * x.S),
            Flow(None, "doses", self.v * x.S),
            Infection("S", "I", 0.01 * x.S * x.I),
            Flow(("S", "V", "I"), None, 0.02 * x[("S", "V", "I")]),
        ]


class Growing(hbvjax.Model):
    compartments, infected = ("S", "V", "I"), ("I",)
    initial = {"S": 90, "I": 10}
    v: float = 0.06

    def flows(self, t, x):
        return [
            Flow(None, "S", 0.02 * x.total),
            Flow("S", "V", self.v * x.S),
            Infection("S", "I", x.S * x.I / x.total),
            Flow("I", "S", 0.5 * x.I),
            Flow("V", "S", 0.02 * x.V),
        ]


@pytest.mark.parametrize(
    ("model", "susceptible"),
    [(Vaccinated(), lambda v: 2 / (v + 0.02)), (Growing(), lambda v: 0.04 / (v + 0.04))],
)
def test_the_disease_free_state_has_a_gradient(model, susceptible):
    def state(v):
        found = hbvjax.disease_free(model.replace(v=v)).state
        return found["S"], found

    slope, found = jax.jit(jax.grad(state, has_aux=True))(0.06)
    assert slope == pytest.approx(jax.grad(susceptible)(0.06))
    assert found == pytest.approx(hbvjax.disease_free(model).state)


def test_a_part_that_is_not_traced_is_refused():
    with pytest.raises(InputError, match="disease_free gives only state. For eigenvalues"):
        jax.eval_shape(lambda model: hbvjax.disease_free(model).eigenvalues, Growing())


@pytest.mark.long
def test_rt_has_a_gradient():
    times = np.array([0.0, 10.0, 30.0])

    def by_formula(beta):
        return beta / 0.25 * sir_by_scipy(times, beta)[0] / 1000

    def rt(beta):
        return hbvjax.effective_reproduction(SIR(beta=beta), times, solver="explicit").rt

    right = (by_formula(0.5001) - by_formula(0.4999)) / 2e-4
    assert jax.jit(jax.jacrev(rt))(0.5) == pytest.approx(right, rel=1e-5)


class Strains(hbvjax.Model):
    compartments, infected = ("S", "E", "I", "J"), ("E", "I", "J")
    initial = {"S": 0.9, "I": 0.05, "J": 0.05}
    beta: float = 0.5

    def flows(self, t, x):
        return [
            Infection("S", "E", self.beta * (1 + t / 10) * x.S * x.I),
            Flow("E", "I", x.E),
            Infection("S", "J", 0.4 * x.S * x.J),
            Flow(("I", "J"), None, 0.2 * x[("I", "J")]),
        ]


@pytest.mark.long
def test_rt_is_the_same_under_jit():
    eagerly = hbvjax.effective_reproduction(Strains(), [0.0, 5.0])
    traced = jax.jit(hbvjax.effective_reproduction)(Strains(), jnp.array([0.0, 5.0]))
    assert [one.infected for one in traced.infections] == [("E", "I"), ("J",)]
    for ours, right in zip(traced.infections, eagerly.infections, strict=True):
        assert ours.rt == pytest.approx(right.rt)


class Steered(hbvjax.Model):
    compartments = ("y",)
    y0: float = 2.0
    gain: float = 1.5
    opening: float = 0.313
    u: float = 0.0

    def initial(self):
        return {"y": self.y0}

    def flows(self, t, x):
        return [Flow("y", None, self.gain * self.u * jnp.where(t > self.opening, 1.0, 0.5))]


def steering(y0, gain, opening, weight, horizon):
    def cost(t, x):
        return weight * x.u**2

    model = Steered(y0=y0, gain=gain, opening=opening)
    bounds = {"u": (-5, 5)}
    return ControlProblem(model, cost=cost, terminal_cost="y^2", bounds=bounds, horizon=horizon)


@pytest.mark.long
def test_the_optimal_objective_has_a_gradient():
    def exact(y0, gain, opening, weight, horizon):
        return y0**2 / (1 + gain**2 * (horizon - 0.75 * opening) / weight)

    at = (2.0, 1.5, 0.313, 0.7, 1.0)
    value, slopes = jax.value_and_grad(lambda p: hbvjax.optimal_control(steering(*p)).objective)(at)
    assert value == pytest.approx(exact(*at), rel=2e-3)
    assert np.array(slopes) == pytest.approx(np.array(jax.grad(lambda p: exact(*p))(at)), rel=5e-3)


@pytest.mark.exhaustive
def test_the_envelope_theorem_counts_constraints_and_bounds():
    def objective(p):
        problem = ControlProblem(
            Steered(y0=p[0], opening=-1.0),
            cost="u^2*exp(t)",
            bounds={"u": (0, p[1])},
            horizon=0.8,
            start=p[2],
            discount=p[3],
            terminal_constraints=["y <= 0.5"],
        )
        return hbvjax.optimal_control(problem).objective

    at, step = np.array([2.0, 1.5, 0.1, 0.05]), 1e-3 * np.eye(4)
    differences = [(objective(at + one) - objective(at - one)) / 2e-3 for one in step]
    assert min(np.abs(differences)) > 0.01
    assert jax.jacfwd(objective)(at) == pytest.approx(differences, rel=3e-3)


@pytest.mark.parametrize(
    ("transformation", "part", "words"),
    [
        (jax.jit, "objective", "works under grad but not under jit"),
        pytest.param(jax.hessian, "objective", "only the first", marks=pytest.mark.long),
        (jax.grad, "control_cost", "For control_cost, call it outside"),
    ],
)
def test_what_the_envelope_theorem_cannot_give_is_refused(transformation, part, words):
    def of(weight):
        return getattr(hbvjax.optimal_control(steering(2.0, 1.5, 0.313, weight, 1.0)), part)

    with pytest.raises(InputError, match=words):
        transformation(of)(0.7)


@pytest.mark.parametrize("name", ["endemic", "analyse", "check_model", "derive", "prcc", "report"])
@pytest.mark.parametrize("transformation", [jax.jit, jax.grad])
def test_a_function_that_cannot_be_traced_says_so(name, transformation):
    def of(v):
        class Closing(SIR):
            def flows(self, t, x):
                return [*super().flows(t, x), Flow("S", "R", v * x.S)]

        return getattr(hbvjax, name)(Closing())

    with pytest.raises(InputError, match=f"{name} needs the numbers"):
        transformation(of)(0.1)


def test_nor_can_a_figure_or_a_table_be_traced():
    for function in (
        hbvjax.plot.phase_portrait,
        lambda m: hbvjax.r0_batch(m, {"S": [1]}).to_frame(),
    ):
        with pytest.raises(InputError, match="needs the numbers"):
            jax.eval_shape(function, SIR())


def test_such_a_function_still_takes_numbers_inside_jit():
    def infected(births):
        (near,) = hbvjax.endemic(Vaccinated())
        return hbvjax.equilibrium(Vaccinated(births=births), near)["I"]

    assert jax.jit(infected)(3.0) == pytest.approx(3 / 0.02 - 8)


@pytest.mark.exhaustive
def test_the_indices_of_an_output_compile_once():
    hbvjax.sensitivity(SIR(), lambda t, x: x.I + x.R, at=5.0)
    with compilations() as compiled:
        hbvjax.sensitivity(SIR(beta=0.6), lambda t, x: x.I + x.R, at=6.0)
    assert not compiled
