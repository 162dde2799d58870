"""Bounds over a stretch of time, against dense samples."""

import jax
import jax.numpy as jnp
import numpy as np

from hbvjax.timing.enclosures import enclosure


def many_forms(t):
    waves = jnp.cos(jnp.arange(1.0, 4.0) * t)
    return jnp.array(
        [
            *(jnp.sin(3 * t), jnp.cos(t) ** 9, jnp.abs(t - 1), (t - 1) ** 2, t * t - 2 * t),
            *(jnp.exp(-((t - 2) ** 2)), 1 / (1 + (t + 1) ** 2), jnp.tanh(2 - t), jnp.cosh(t)),
            *(jnp.array([1.0, -2.0, 0.5]) @ waves, waves.sum(), jnp.maximum(-t, waves[1])),
            *((2 + jnp.sin(t)) ** (t / 3), jax.nn.softplus(-t), t / (t - 0.3)),
        ]
    )


def test_the_bounds_hold_every_sample_and_close_in():
    random = np.random.default_rng(0)
    first = random.uniform(-4, 4, 400)
    width = np.append(10 ** random.uniform(-3, 1, 300), np.full(100, 1e-8))
    bounded = jax.jit(jax.vmap(lambda a, b: enclosure(many_forms, a, b)))
    low, high = map(np.asarray, bounded(first, first + width))
    times = first[:, None] + width[:, None] * np.linspace(0, 1, 200)
    samples = np.asarray(jax.jit(jax.vmap(jax.vmap(many_forms)))(times))
    rounding = 1e-13 * (1 + np.abs(samples).max(1))
    assert (low <= samples.min(1) + rounding).all() and (high >= samples.max(1) - rounding).all()
    assert (high - low)[300:].max() < 1e-4
