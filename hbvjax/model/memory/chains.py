"""The initial values of the stages of a gamma-distributed delay, from the history."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.expressions.arithmetic import Number

_NODES = 24


def stages_at_start(
    before: Callable[[Array], Number], count: int, rate: Number, loss: Number
) -> list[Float[Array, "*groups"]]:
    """Average `before(age)` over each stage's distribution of ages, by Gauss-Laguerre rules."""
    from scipy.special import roots_genlaguerre  # slow to import

    leaving = jnp.asarray(rate + loss, float)

    def at(node: Array) -> Array:
        if not leaving.ndim:
            return jnp.asarray(before(node / leaving), float)
        each = jax.vmap(before)(node / leaving)  # each group has its own ages
        return jnp.diagonal(each) if each.ndim > 1 else each

    nodes, weights = np.stack([roots_genlaguerre(_NODES, stage) for stage in range(count)], axis=1)
    values = jax.vmap(jax.vmap(at))(nodes)
    means = jnp.einsum("sn,sn...->s...", weights / weights.sum(1, keepdims=True), values)
    return [means[stage] * (rate / leaving) ** (stage + 1) for stage in range(count)]
