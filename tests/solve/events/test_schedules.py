"""No dependence on time is stepped over, whatever its form and whichever outputs are asked for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvjax
from hbvjax import Flow

# Each has an area of w, about the time T, on a span of 100.
SHARP = [
    "abs(t - T) < w/2",
    "(t - T)^2 < w^2/4",
    "cos(2*pi*(t - T)/200) > cos(pi*w/200)",
    "mod(t - T, 100) < w",
    "floor((t - T)/100) - floor((t - T - w)/100)",
    "heaviside(t - T) - heaviside(t - T - w)",
    "(1 + sign(w/2 - abs(t - T)))/2",
    "max(0, 1 - abs(t - T)/w)",
    "where(abs(t - T) < w, sqrt(1 - ((t - T)/w)^2)*2/pi, 0)",
]
SMOOTH = [
    "exp(-((t - T)/w)^2/2)/sqrt(2*pi)",
    "(tanh(8*(t - T)/w) - tanh(8*(t - T - w)/w))/2",
    "1/(1 + exp(-(t - T)/w)) - 1/(1 + exp(-(t - T - w)/w))",
    "2/pi/(1 + ((t - T)/w)^2)^2",
]


def vaccinating(typed, forms):
    """A compartment for each form, which its pulse shrinks by the factor exp(-k)."""
    numbers = range(len(forms))
    own = [form.replace("T", f"T{i}").replace("w", f"w{i}") for i, form in enumerate(forms)]
    own = [form.replace(f"w{i}here", "where") for i, form in enumerate(own)]
    return typed(
        f"compartments = {{ {', '.join(f'S{i} = 1' for i in numbers)} }}\n"
        f"parameters = {{ k = 0.5, {', '.join(f'T{i} = 45, w{i} = 1' for i in numbers)} }}\n"
        "[equations]\n" + "\n".join(f'S{i} = "-k/w{i}*({own[i]})*S{i}"' for i in numbers)
    )


@pytest.mark.parametrize(
    "forms",
    [SHARP, SMOOTH, [SHARP[0], *SMOOTH]],
    ids=["sharp", "smooth", "both"],
)
@pytest.mark.exhaustive
def test_random_pulses_are_right_with_one_output_and_with_a_thousand(typed, forms):
    random = np.random.default_rng(1)
    sets = {f"T{i}": random.uniform(10, 90, 8) for i in range(len(forms))}
    sets |= {f"w{i}": 10 ** random.uniform(-3, -1, 8) for i in range(len(forms))}
    sets |= {"k": random.uniform(0.1, 2, 8)}
    model = vaccinating(typed, forms)
    for times in ([100.0], np.linspace(0.1, 100, 1000)):
        batch = hbvjax.simulate_batch(model, sets, times, solver="explicit", rtol=1e-9)
        for form, paths in zip(forms, batch.values.values(), strict=True):
            np.testing.assert_allclose(paths[:, -1], np.exp(-sets["k"]), rtol=1e-6, err_msg=form)


class Tabled(hbvjax.Model):
    """The forms that only a class can use. Each compartment gains 1 in all."""

    compartments = ("a", "b", "c", "d", "e")
    initial = dict.fromkeys(compartments, 0.0)
    T: float = 45.3
    w: float = 0.01

    def flows(self, t, x):
        since = (t - self.T) / self.w
        rates = (
            jnp.interp(since, jnp.array([-1.0, 0, 1]), jnp.array([0.0, 1, 0])),
            jnp.array([0.0, 1, 0])[jnp.clip((since + 700).astype(int), 0, 2)],
            jnp.heaviside(1 - (t - self.T + 3) % 50 / self.w, 0.5) / 2,
            jax.lax.cond(jnp.abs(since + 900) < 0.5, lambda: 1.0, lambda: 0.0),
            jnp.round(since - 500) == 0,
        )
        return [Flow(None, name, rate / self.w) for name, rate in zip("abcde", rates, strict=True)]


@pytest.mark.long
def test_the_forms_of_a_class_are_found_too():
    found = hbvjax.simulate(Tabled(), [100.0], solver="explicit")
    np.testing.assert_allclose(np.ravel(list(found.values.values())), 1, rtol=1e-8)


class Windows(hbvjax.Model):
    """One window closes just as the other opens, and each has its own time."""

    compartments = ("y",)
    initial = {"y": 1.0}
    first: float = 2.0
    second: float = 3.0

    def flows(self, t, x):
        rate = 0.2 * (jnp.abs(t - self.first) < 0.5) + 0.7 * (jnp.abs(t - self.second) < 0.5)
        return [Flow("y", None, rate * t * x.y)]


@pytest.mark.exhaustive
def test_switches_that_coincide_each_have_their_own_gradient():
    def end(p):
        return hbvjax.simulate(Windows(*p), [5.0], solver="explicit").values["y"][0]

    exact = np.exp(-0.2 * 2 - 0.7 * 3) * np.array([-0.2, -0.7])
    np.testing.assert_allclose(jax.grad(end)(jnp.array([2.0, 3.0])), exact, rtol=1e-6)


@pytest.mark.parametrize("test", ["t == 0.5", "mod(t, 1) == 0", "half == 1"])
def test_equality_in_time_is_refused_and_points_to_events(typed, test):
    model = typed(
        f'compartments.S = 1\ndefinitions.half = "t/2"\nequations.S = "-S*({test})"\nend = 9'
    )
    with pytest.raises(hbvjax.InputError, match=r"only for an instant.*\[\[events\]\]") as error:
        hbvjax.simulate(model)
    assert test in str(error.value)


def test_a_class_is_refused_by_its_line_unless_it_only_avoids_a_pole():
    class Instant(Windows):
        def flows(self, t, x):
            return [Flow("y", None, (t == self.first) * x.y)]

    class Guarded(Windows):
        def flows(self, t, x):
            return [Flow(None, "y", jnp.where(t == 0, 1.0, jnp.sin(t) / t))]

    with pytest.raises(hbvjax.InputError, match="t == self.first"):
        hbvjax.simulate(Instant())
    assert (
        jax.eval_shape(lambda: hbvjax.simulate(Guarded(), [1.0], solver="explicit")).ok.shape == ()
    )


def test_a_schedule_with_too_many_crossings_is_refused_by_name(typed):
    model = typed('compartments.S = 1\nequations.S = "-0.01*S*(sin(1e6*t) > 0)"')
    with pytest.raises(hbvjax.ComputationError, match=r"'sin\(1e6\*t\) > 0'.*limit of 100,000"):
        hbvjax.simulate(model, [100.0], solver="explicit")


def test_a_largest_step_finds_what_cannot_be_read():
    class Opaque(Windows):
        def flows(self, t, x):
            _, pulse = jax.lax.scan(
                lambda *_: (None, jnp.exp(-(((t - 45) / 0.1) ** 2))), None, length=1
            )
            return [Flow(None, "y", pulse[0] / (0.1 * np.sqrt(np.pi)))]

    def end(longest):
        return hbvjax.simulate(Opaque(), [1000.0], solver="explicit", max_step=longest).values["y"]

    assert end(0.2) == pytest.approx(2, rel=1e-6)
    assert end(1000.0) == pytest.approx(1)
