"""Arrays, networks and functions as fields."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import hbvjax
from hbvjax import Flow, Infection, InputError

GAMMA = 0.2


def mixing(contacts):
    """So few are infected that they grow as the linear system does."""
    S, I = (hbvjax.stratify(name, [f"g{i}" for i in range(len(contacts))]) for name in "SI")

    class Mixing(hbvjax.Model):
        compartments, infected = S + I, I
        initial = dict.fromkeys(S, 1.0) | dict.fromkeys(I, 1e-12)
        contacts: jax.Array = hbvjax.parameter(None, "contacts a day", symbol="c")

        def flows(self, t, x):
            return [Infection(S, I, x[S] * (self.contacts @ x[I])), Flow(I, S, GAMMA * x[I])]

    return Mixing(contacts=contacts)


SMALL = mixing(np.array([[0.3, 0.1], [0.05, 0.4]]))


def slopes_of_r0(contacts):
    values, left, right = scipy.linalg.eig(contacts, left=True)
    u, v = (np.abs(one[:, values.real.argmax()]) for one in (left, right))
    return values.real.max() / GAMMA, np.outer(u, v) / (u @ v) / GAMMA


@pytest.mark.long
def test_a_contact_matrix_of_16_groups_in_one_reverse_pass():
    contacts = np.random.default_rng(0).uniform(0, 0.05, (16, 16))
    model = mixing(contacts)
    assert jax.grad(hbvjax.r0)(model).contacts == pytest.approx(slopes_of_r0(contacts)[1])

    def infected(model):
        return 1e12 * hbvjax.simulate(model, [3.0], solver="explicit").values["I_g0"][0]

    def exactly(contacts):
        return jax.scipy.linalg.expm(3 * (contacts - GAMMA * jnp.eye(16)))[0].sum()

    right = np.asarray(jax.grad(exactly)(contacts))
    assert jax.jit(jax.grad(infected))(model).contacts == pytest.approx(right, rel=1e-5)


def test_each_entry_has_a_sensitivity_index():
    value, slopes = slopes_of_r0(SMALL.contacts)
    indices = hbvjax.sensitivity(SMALL)
    assert indices["contacts"] == pytest.approx(np.asarray(SMALL.contacts) * slopes / value)
    assert indices["contacts[0,1]"] == indices["contacts"][0, 1]


def test_a_batch_takes_whole_arrays_or_single_entries():
    stack = np.array([SMALL.contacts] * 2)
    stack[:, 0, 1] = [0.2, 0.7]
    right = [slopes_of_r0(one)[0] for one in stack]
    assert hbvjax.r0_batch(SMALL, {"contacts": stack}).r0 == pytest.approx(right)
    found = hbvjax.simulate_batch(SMALL, {"contacts[0,1]": [0.2, 0.7]}, [2.0]).values["I_g0"]
    grown = [scipy.linalg.expm(2 * (one - GAMMA * np.eye(2)))[0].sum() for one in stack]
    assert 1e12 * found[:, 0] == pytest.approx(grown, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"contacts": np.ones(3)}, "shape"),
        ({"contacts": -np.ones((2, 2))}, "contacts"),
        ({"contacts": np.full((2, 2), np.nan)}, "contacts"),
        ({"contacts[2,0]": 1.0}, "Unknown parameter"),
    ],
)
def test_a_bad_value_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        SMALL.replace(**changes)


def test_an_entry_is_typeset_with_its_index():
    assert "{c}_{0,1}" in hbvjax.plot.flow_diagram_tikz(SMALL)


@pytest.mark.warns("renamed")
def test_an_array_goes_to_sbml_and_back(tmp_path):
    hbvjax.convert(SMALL, tmp_path / "model.xml")
    back = hbvjax.load(tmp_path / "model.xml")
    y = np.array([0.9, 0.8, 0.1, 0.2])
    assert hbvjax.derivative(back, 0.0, y) == pytest.approx(
        np.asarray(hbvjax.derivative(SMALL, 0.0, y))
    )


class Learned(hbvjax.Model):
    compartments, infected = ("S", "I"), ("I",)
    initial = {"S": 0.9, "I": 0.1}
    span = (0, 20)
    beta: eqx.nn.MLP
    gamma: float = 0.25

    def flows(self, t, x):
        cases = self.beta(jnp.atleast_1d(x.I)) * x.S * x.I
        return [Infection("S", "I", cases), Flow("I", "S", self.gamma * x.I)]


def learned(width=3, depth=1):
    return Learned(eqx.nn.MLP(1, "scalar", width, depth, jnp.tanh, jnp.exp, key=jax.random.key(0)))


def test_a_model_with_a_network_has_its_equilibria():
    model = learned()
    (state,) = (one.state for one in hbvjax.endemic(model))
    assert model.beta(jnp.array([state["I"]])) * state["S"] == pytest.approx(0.25)


@pytest.mark.parametrize("function", [hbvjax.derive, hbvjax.plot.flow_diagram_tikz])
def test_what_needs_symbols_cannot_read_a_network(function):
    with pytest.raises(InputError, match="cannot read the network beta"):
        function(learned())


def test_an_output_may_call_the_network():
    model, outputs = learned(), {"rate": lambda t, x: x.beta(jnp.atleast_1d(x.I))}
    found = hbvjax.simulate(model, [0.0], outputs=outputs).values["rate"]
    assert found == pytest.approx(float(model.beta(jnp.array([0.1]))))


def test_a_function_may_be_a_field():
    model = Learned(lambda share: 0.5 + share[0])
    assert list(model.parameters) == ["gamma"]
    assert hbvjax.r0(model) == pytest.approx(2)


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.warns("too_few_points", "not_converged", "undetermined", "autocorrelated")
def test_a_network_is_trained_saved_and_reported(tmp_path):
    t = np.arange(1.0, 13)
    truth = 0.5 / (1 + 4 * np.exp(-0.25 * t))  # at a constant rate of 0.5
    start = learned(10, 2)
    problem = hbvjax.FitProblem(
        start,
        {"t": t, "y": truth},
        observe={"y": "I"},
        free={"beta": None},
        loss="gaussian",
        noise=1e-3,
    )
    brief = hbvjax.fit(problem, hbvjax.Optax(starts=1, steps=400))
    assert len(brief.parameters) == 141
    assert jax.vmap(brief.model.beta)(truth[1:-1, None]) == pytest.approx(0.5, rel=0.02)

    hbvjax.save(brief, tmp_path / "fit")
    again = hbvjax.load_fit(tmp_path / "fit", problem)
    assert eqx.tree_equal(again.model.beta, brief.model.beta)

    page = hbvjax.report(brief.model, tmp_path / "report", fit=brief).read_text("utf-8")
    assert "cannot read the network beta" in page and "141 weights" in page
    assert f"= {brief.r0:.4g}, so a few cases can start an epidemic" in page

    with pytest.raises(InputError, match="needs bounds"):
        hbvjax.fit(problem, "gwo")
