"""What a user's code reads besides its arguments: tracers, and values that change."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import SIR, compilations

import hbvjax
from hbvjax import Event, Flow, Infection

RATE = 0.5
SETTINGS = types.ModuleType("settings")


def sis(rate):
    class SIS(hbvjax.Model):
        compartments, infected = ("S", "I"), ("I",)
        initial = {"S": 0.9, "I": 0.1}

        def flows(self, t, x):
            return [Infection("S", "I", rate() * x.S * x.I), Flow("I", "S", 0.25 * x.I)]

    return SIS()


class Holder:
    __slots__ = ("rate",)


def _global(value):
    globals()["RATE"] = value


def _sources():
    """For each: how the model reads the rate, and how the user changes it."""
    array, table, holder, nested = np.zeros(1), pd.DataFrame({"k": [0.0]}), Holder(), {"a": [0.0]}
    plain, kind = types.SimpleNamespace(), type("Kind", (), {})
    return {
        "global": (lambda: RATE, _global),
        "module": (lambda: SETTINGS.rate, lambda k: setattr(SETTINGS, "rate", k)),
        "array": (lambda: array[0], lambda k: array.fill(k)),
        "table": (lambda: table.k[0], lambda k: table.__setitem__("k", k)),
        "slots": (lambda: holder.rate, lambda k: setattr(holder, "rate", k)),
        "object": (lambda: plain.rate, lambda k: setattr(plain, "rate", k)),
        "class": (lambda: kind.rate, lambda k: setattr(kind, "rate", k)),
        "nested": (lambda: nested["a"][0], lambda k: nested["a"].__setitem__(0, k)),
    }


@pytest.mark.parametrize("source", _sources())
def test_a_changed_value_gives_the_new_answer(source):
    read, change = _sources()[source]
    model = sis(read)
    for rate in (0.5, 0.75, 0.5):
        change(rate)
        assert hbvjax.r0(model) == pytest.approx(4 * rate)
        assert hbvjax.disease_free(model).eigenvalues[0] == pytest.approx(rate - 0.25)


def test_classes_that_trace_alike_share_their_program():
    hbvjax.r0(sis(lambda: 0.5))
    with compilations() as compiled:
        assert hbvjax.r0(sis(lambda: 1 / 2)) == pytest.approx(2)
    assert not compiled


@pytest.mark.exhaustive
def test_a_changed_value_reaches_a_problem_that_was_built_before():
    rates, scale = [0.5], [1.0]

    class Decay(hbvjax.Model):
        compartments, initial = ("A",), {"A": 1}
        u: float = 0.0

        def flows(self, t, x):
            return [Flow("A", None, (rates[0] + self.u) * x.A)]

    data, free = {"t": [1.0, 2.0], "y": np.exp([-1.0, -2.0])}, {"u": (0, 2)}
    fitting = hbvjax.FitProblem(Decay(), data, observe={"y": "A"}, free=free)
    control = hbvjax.ControlProblem(
        Decay(), cost=lambda t, x: (x.u - scale[0]) ** 2, bounds=free, horizon=1
    )
    for rates[0], scale[0] in [(0.5, 1.0), (0.25, 1.5)]:
        assert hbvjax.fit(fitting, "lm").parameters["u"] == pytest.approx(1 - rates[0], rel=1e-4)
        assert hbvjax.optimal_control(control).controls["u"] == pytest.approx(scale[0], rel=1e-4)


def dosed(p):
    """Each of the model's parts closes over one entry."""

    class Dosed(hbvjax.Model):
        compartments = ("A",)
        events = [Event(at=p[0], set={"A": lambda t, x: x.A + p[1]})]

        def initial(self):
            return {"A": p[2]}

        def definitions(self, t, x):
            return {"loss": p[3] * x.A}

        def flows(self, t, x):
            return [Flow("A", None, x.loss)]

    outputs = {"seen": lambda t, x: p[4] * x.A}
    return hbvjax.simulate(Dosed(), [2.0], outputs=outputs, solver="explicit").values["seen"][0]


def dosed_exactly(p):
    return p[4] * (p[2] * jnp.exp(-2 * p[3]) + p[1] * jnp.exp(-p[3] * (2 - p[0])))


@pytest.mark.parametrize(
    "transformation",
    [
        lambda f: jax.jit(jax.jacfwd(f)),
        pytest.param(lambda f: jax.jacrev(jax.grad(jax.jit(f))), marks=pytest.mark.exhaustive),
        pytest.param(
            lambda f: lambda p: jax.vmap(f)(jnp.stack([p, 2 * p])), marks=pytest.mark.exhaustive
        ),
    ],
)
def test_events_outputs_and_initial_values_may_close_over_tracers(transformation):
    p = jnp.array([0.7, 3.0, 10.0, 0.4, 0.8])
    right = np.asarray(transformation(dosed_exactly)(p))
    assert transformation(dosed)(p) == pytest.approx(right, rel=1e-5, abs=1e-9)


def test_an_integer_and_a_key_may_be_closed_over():
    rates = jnp.array([0.5, 0.75])

    def rate(index, key):
        return rates[index] + jax.random.uniform(key)

    keys, indices = jax.random.split(jax.random.key(1)), jnp.arange(2)
    found = jax.vmap(lambda *both: hbvjax.r0(sis(lambda: rate(*both))))(indices, keys)
    assert found == pytest.approx(4 * np.asarray(jax.vmap(rate)(indices, keys)))
    key = keys[0]
    (state,) = hbvjax.endemic(sis(lambda: rate(0, jax.random.split(key)[1])))
    assert state.state["S"] == pytest.approx(0.25 / float(rate(0, jax.random.split(key)[1])))


def test_an_output_that_closes_over_a_tracer_is_refused_where_nothing_is_traced():
    def index(weight):
        return hbvjax.prcc(SIR(), of=lambda t, x: weight * x.I, at=1.0, samples=20).outputs[0]

    with pytest.raises(hbvjax.InputError, match="prcc needs the numbers"):
        jax.jit(index)(2.0)
