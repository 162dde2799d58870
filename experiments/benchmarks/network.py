"""A step of Adam on a network that gives an SIR model its transmission rate. Data are synthetic."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .burkina import timed
from .stiff import TARGET, TOLERANCES

DAYS = 84.0
START = (0.999, 0.001, 0.0)
GAMMA = 0.2


def _network(reads: str) -> Any:
    """1,021 weights if it reads the time, and 1,016 if it reads S and I."""
    import equinox as eqx
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    inputs, width = (1, 30) if reads == "time" else (2, 29)
    return eqx.nn.MLP(inputs, "scalar", width, 2, jnp.tanh, key=jax.random.key(0))


def _transmission(network: Any, t: Any, S: Any, I: Any) -> Any:
    import jax.numpy as jnp

    inputs = jnp.stack([2 * t / DAYS - 1] if network.in_size == 1 else [S, 10 * I])
    return 0.4 * jnp.exp(network(inputs))


def _by_diffrax(network: Any, times: np.ndarray, rtol: Any) -> Any:
    import diffrax
    import jax.numpy as jnp

    def rates(t: Any, y: Any, network: Any) -> Any:
        cases = _transmission(network, t, y[0], y[1]) * y[0] * y[1]
        return jnp.stack([-cases, cases - GAMMA * y[1], GAMMA * y[1]])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(rates),
        diffrax.Tsit5(),
        0.0,
        DAYS,
        None,
        jnp.array(START),
        network,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol, 1e-4 * rtol),
    ).ys[:, 1]


def _training(infected: Callable[..., Any], reads: str, outputs: int) -> dict[str, Any]:
    """At the loosest tolerance that keeps the gradient's relative error in bounds."""
    import time

    import equinox as eqx
    import jax
    import jax.numpy as jnp
    import optax
    from jax.flatten_util import ravel_pytree

    network, adam = _network(reads), optax.adam(1e-3)
    times = np.linspace(0, DAYS, outputs + 1)[1:]
    seen = np.log(0.1) - ((times - 40) / 20) ** 2

    def loss(network: Any, rtol: Any, solve: Callable[..., Any]) -> Any:
        return jnp.mean((jnp.log(solve(network, times, rtol)) - seen) ** 2)

    @eqx.filter_jit
    def step(network: Any, state: Any, rtol: Any) -> tuple[Any, Any, Any]:
        gradient = eqx.filter_grad(loss)(network, rtol, infected)
        updates, state = adam.update(gradient, state)
        return eqx.apply_updates(network, updates), state, gradient

    state = adam.init(eqx.filter(network, eqx.is_array))

    def run(rtol: float) -> Any:
        return jax.block_until_ready(step(network, state, np.array(rtol)))[2]

    started = time.perf_counter()
    run(TOLERANCES[0])
    first = time.perf_counter() - started
    exact = ravel_pytree(eqx.filter_grad(loss)(network, 1e-13, _by_diffrax))[0]
    for rtol in TOLERANCES:
        error = float(np.linalg.norm(ravel_pytree(run(rtol))[0] - exact) / np.linalg.norm(exact))
        if error <= TARGET:
            break
    return {"first": first, "warm": timed(lambda: run(rtol)), "setting": rtol, "error": error}


def diffrax(_: Any, reads: str, outputs: int, our_flags: bool) -> dict[str, Any]:
    if our_flags:
        import hbvjax  # noqa: F401
    return _training(_by_diffrax, reads, outputs)


def ours(_: Any, reads: str, outputs: int) -> dict[str, Any]:
    import hbvjax

    class Learned(hbvjax.Model):
        compartments = ("S", "I", "R")
        initial = dict(zip(compartments, START, strict=True))
        network: Any

        def flows(self, t: Any, x: Any) -> list[hbvjax.Flow]:
            cases = _transmission(self.network, t, x.S, x.I) * x.S * x.I
            return [hbvjax.Infection("S", "I", cases), hbvjax.Flow("I", "R", GAMMA * x.I)]

    def infected(network: Any, times: np.ndarray, rtol: Any) -> Any:
        return hbvjax.simulate(Learned(network), times, outputs="I", rtol=rtol).values["I"]

    return _training(infected, reads, outputs)
