"""Each result, under each transformation, with each way of bringing a number into a model.

The model is SIS, whose infected share is logistic. JAX transforms that closed form alike.
Every cell compiles, so the whole table runs apart: `pytest -m "" --dist load` on this file.
"""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hbvjax
from hbvjax import Flow, Infection

TIMES, SEEN = np.array([1.0, 3.0]), np.array([0.2, 0.3])
GAMMAS = np.array([0.2, 0.3])
NETWORK = eqx.nn.MLP(2, "scalar", 3, 1, jnp.tanh, jnp.exp, key=jax.random.key(0))
CONTACTS = np.array([[0.5, 0.25], [0.125, 0.25]])


class SIS(hbvjax.Model):
    compartments, infected = ("S", "I"), ("I",)
    initial = {"S": 0.9, "I": 0.1}
    gamma: float = 0.25

    def flows(self, t, x):
        return [Infection("S", "I", self.rate() * x.S * x.I), Flow("I", "S", self.gamma * x.I)]


class Scalar(SIS):
    beta: float = 1.0

    def rate(self):
        return self.beta


class Matrix(SIS):
    contacts: jax.Array = eqx.field(kw_only=True)

    def rate(self):
        return (self.contacts @ self.contacts).sum()


class Network(SIS):
    force: eqx.nn.MLP = eqx.field(kw_only=True)

    def rate(self):
        return self.force(jnp.ones(2))


def with_network(p):
    weight = NETWORK.layers[0].weight
    return Network(force=eqx.tree_at(lambda one: one.layers[0].weight, NETWORK, p * weight))


def with_closure(p):
    class Closing(SIS):
        def rate(self):
            return p**2

    return Closing()


def infected(beta, t, gamma=0.25):
    level = 1 - gamma / beta
    return level / (1 + (level / 0.1 - 1) * jnp.exp((gamma - beta) * t))


def loss(model):
    data = pd.DataFrame({"t": TIMES, "I": SEEN})
    problem = hbvjax.FitProblem(
        model, data, observe={"I": "I"}, free={"gamma": (0.1, 1.0)}, rtol=1e-8
    )
    return problem.loss({"gamma": 0.25})


KINDS = {
    "scalar": lambda p: Scalar(beta=p),
    "array": lambda p: Matrix(contacts=p * CONTACTS),
    "network": with_network,
    "closure": with_closure,
}
RESULTS = {
    "solve": (
        lambda model: hbvjax.simulate(model, TIMES).values["I"][-1],
        lambda beta: infected(beta, 3.0),
    ),
    "batch": (
        lambda model: (
            hbvjax.simulate_batch(model, {"gamma": GAMMAS}, TIMES, rtol=1e-8).values["I"].sum()
        ),
        lambda beta: infected(beta, TIMES, GAMMAS[:, None]).sum(),
    ),
    "r0": (lambda model: hbvjax.r0(model) ** 2, lambda beta: (4 * beta) ** 2),
    "equilibrium": (
        lambda model: hbvjax.equilibrium(model, {"S": 0.3, "I": 0.7})["I"],
        lambda beta: 1 - 0.25 / beta,
    ),
    "loss": (loss, lambda beta: ((infected(beta, TIMES) - SEEN) ** 2).sum()),
}
ONE, SEVERAL = 1.1, np.array([0.9, 1.2])
TRANSFORMATIONS = {
    "jit": lambda f: jax.jit(f)(ONE),
    "vmap": lambda f: jax.vmap(f)(SEVERAL),
    "grad": lambda f: jax.grad(f)(ONE),
    "jacfwd": lambda f: jax.jacfwd(f)(ONE),
    "hessian": lambda f: jax.hessian(f)(ONE),
    "jit(grad)": lambda f: jax.jit(jax.grad(f))(ONE),
    "vmap(grad)": lambda f: jax.vmap(jax.grad(f))(SEVERAL),
}
QUICK = [
    ("solve", "closure", "jit(grad)"),
    ("r0", "network", "hessian"),
    ("equilibrium", "array", "vmap(grad)"),
]
IN_CI = [
    ("batch", "network", "jacfwd"),
    ("batch", "closure", "vmap"),
    ("loss", "array", "grad"),
    ("solve", "scalar", "hessian"),
]
MARKS = dict.fromkeys(QUICK, ()) | dict.fromkeys(IN_CI, pytest.mark.long)
CELLS = [
    pytest.param(*cell, marks=MARKS.get(cell, pytest.mark.exhaustive))
    for cell in itertools.product(RESULTS, KINDS, TRANSFORMATIONS)
]


@pytest.mark.parametrize(("result", "kind", "transformation"), CELLS)
def test_it_agrees_with_the_closed_form(result, kind, transformation):
    (ours, exact), model_of = RESULTS[result], KINDS[kind]
    transformed = TRANSFORMATIONS[transformation]
    right = np.asarray(transformed(lambda p: exact(model_of(p).rate())))
    assert np.all(np.abs(right) > 1e-5)
    assert transformed(lambda p: ours(model_of(p))) == pytest.approx(right, rel=1e-5)


@pytest.mark.exhaustive
@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
def test_reverse_mode_over_another_derivative(inner):
    def ours(p):
        return hbvjax.simulate(with_closure(p), TIMES, solver="explicit").values["I"][-1] ** 2

    right = jax.hessian(lambda p: infected(p**2, 3.0) ** 2)(ONE)
    assert jax.jit(jax.grad(inner(ours)))(ONE) == pytest.approx(float(right), rel=1e-5)
