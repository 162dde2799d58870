"""A pulse is found however it is written. Each takes away 1 - 1/e of what there is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvjax
from hbvjax import Flow


def box(t):
    return 10.0 * (jnp.abs(t - 61.3) < 0.05)


def peak(t):
    return 15 - 6000 * (t - 61.3) ** 2


@jax.custom_jvp
def with_jvp(t, amount):
    return box(t) * amount


with_jvp.defjvp(lambda at, by: (with_jvp(*at), box(at[0]) * by[1]))


@jax.custom_vjp
def with_vjp(t, amount):
    return box(t) * amount


with_vjp.defvjp(lambda t, amount: (with_vjp(t, amount), t), lambda t, g: (None, box(t) * g))

FLOWS = {
    "checkpoint": lambda t, a: jax.checkpoint(lambda t: jax.jit(box)(t))(t) * a,
    "custom_jvp": with_jvp,
    "custom_vjp": with_vjp,
    "clamp": lambda t, a: jax.lax.clamp(0.0, peak(t), 20.0) * a,
    "max": lambda t, a: jnp.array([-1.0, peak(t), 0.0]).max() * a,
    "min": lambda t, a: -jnp.array([[0.0, 1.0], [2.0, -peak(t)]]).min() * a,
    "bend with the state": lambda t, a: jnp.maximum(peak(t) * a, 0.0),
}


def decay(flow):
    class Decay(hbvjax.Model):
        compartments = ("A",)
        initial = {"A": 100}
        k: float = 1.0

        def flows(self, t, x):
            return [Flow("A", None, flow(t, self.k * x.A))]

    return Decay()


def left(model, **options):
    return hbvjax.simulate(model, [200.0], solver="explicit", **options).values["A"][0]


@pytest.mark.parametrize("form", FLOWS)
def test_the_pulse_is_not_stepped_over(form):
    assert left(decay(FLOWS[form])) == pytest.approx(100 / np.e, rel=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("form", ["custom_jvp", "custom_vjp"])
def test_a_pulse_with_its_own_derivative_has_a_gradient(form):
    assert jax.grad(left)(decay(FLOWS[form])).k == pytest.approx(-100 / np.e, rel=1e-6)


def test_an_unknown_operation_on_the_time_gives_a_warning_each_time():
    def looped(t, amount):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + box(t) / 2, 0.0) * amount

    model = decay(looped)
    for _ in range(2):
        with pytest.warns(hbvjax.ModelWarning, match="passes through scan.*max_step"):
            left(model)
    assert left(model, max_step=0.04) == pytest.approx(100 / np.e, rel=1e-5)
