"""The peers. Each returns its first-call and warm times, in seconds."""

import time
from typing import Any

import numpy as np

from .burkina import TARGET_ERROR, TOLERANCES, YEARS, Setup, at_target, rates, timed

_LOOPED = 256


def odeint_infected(setup: Setup, row: np.ndarray, rtol: float) -> np.ndarray:
    from scipy.integrate import odeint

    p = row.tolist()  # arithmetic on Python floats is several times as fast as on NumPy's
    y = odeint(lambda y, t: rates(y.tolist(), p), setup.initial, YEARS, rtol=rtol, atol=rtol * 1e3)
    return y[:, 5:8].sum(1)


def scipy_batch(setup: Setup, count: int, target: float = TARGET_ERROR) -> dict[str, Any]:
    """A loop costs the same for each set, so at most 256 are timed and the time is scaled."""
    rows = setup.sets(min(count, _LOOPED))
    found = at_target(
        setup, lambda rtol: [odeint_infected(setup, r, rtol) for r in rows], TOLERANCES, target
    )
    return found | {key: found[key] * count / len(rows) for key in ("first", "warm")}


def numba_batch(setup: Setup, count: int, tiled: bool, parallel: bool) -> dict[str, Any]:
    from .numba_rk4 import solver

    solve, rows = solver(tiled, parallel), setup.sets(count)
    return at_target(setup, lambda steps: solve(rows, setup.initial, steps), range(1, 50))


def _diffrax_infected(setup: Setup) -> Any:
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)

    def infected(p: Any, rtol: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, p: jax.numpy.stack(rates(y, p))),
            diffrax.Tsit5(),
            YEARS[0],
            YEARS[-1],
            None,
            setup.initial,
            p,
            saveat=diffrax.SaveAt(ts=YEARS, fn=lambda t, y, p: y[5:8].sum()),
            stepsize_controller=diffrax.PIDController(rtol, rtol * 1e3),
            max_steps=256,
            throw=False,
        ).ys

    return infected


def diffrax_batch(setup: Setup, count: int) -> dict[str, Any]:
    import jax

    solve, rows = jax.jit(jax.vmap(_diffrax_infected(setup), (0, None))), setup.sets(count)
    return at_target(setup, lambda rtol: np.asarray(solve(rows, rtol)), TOLERANCES)


def first_and_warm(run: Any) -> dict[str, Any]:
    started = time.perf_counter()
    run()
    return {"first": time.perf_counter() - started, "warm": timed(run)}


def diffrax_gradient(setup: Setup, count: int, rtol: float) -> dict[str, Any]:
    import jax

    infected, rows = _diffrax_infected(setup), setup.sets(count)
    slope = jax.jit(jax.vmap(jax.grad(lambda p: ((infected(p, rtol) - setup.data) ** 2).sum())))
    return first_and_warm(lambda: slope(rows).block_until_ready())


def mealpy_gwo(setup: Setup, rtol: float) -> dict[str, Any]:
    from mealpy import GWO, FloatVar

    def loss(point: np.ndarray) -> float:
        row = setup.values.copy()
        row[setup.free] = point
        return float(((odeint_infected(setup, row, rtol) - setup.data) ** 2).sum())

    problem = {"obj_func": loss, "bounds": FloatVar(setup.lower, setup.upper), "log_to": None}
    started = time.perf_counter()
    best = GWO.OriginalGWO(epoch=500, pop_size=30).solve(problem | {"minmax": "min"}, seed=0)
    seconds = time.perf_counter() - started
    return {"first": seconds, "warm": seconds, "rmse": (best.target.fitness / len(YEARS)) ** 0.5}


def numpy_r0(rows: np.ndarray) -> np.ndarray:
    """The next-generation matrix of the proportions, derived by hand."""
    lam, _, mu_a, mu_c, mu_t, tau, l1, l2, l3, f1, f2, f3, t1, t2, t3 = rows.T[:15]
    p1, p2, b1, b2, b3, d1, d2, g_a, g_c, g_t, w1, w2 = rows.T[15:]
    o = np.zeros(len(rows))
    healthy = [
        [t1 + p1 + lam, o, o, -f1],
        [-p1, t2 + p2 + lam, o, -f2],
        [o, -p2, t3 + lam, -f3],
        [-t1, -t2, -t3, f1 + f2 + f3 + lam],
    ]
    transitions = [
        [d1 + lam, o, o, o, o],
        [-d1, mu_a + g_a + lam, o, o, o],
        [o, -d2, g_c + w1 + mu_c + lam, -w2, -tau],
        [o, o, -w1, g_t + w2 + mu_t + lam, o],
        [o, -g_a, -g_c, -g_t, tau + lam],
    ]

    def first_column(matrix: list[list[np.ndarray]]) -> np.ndarray:
        return np.linalg.solve(np.moveaxis(matrix, 2, 0), np.eye(len(matrix))[0])  # type: ignore

    s, stay = lam * first_column(healthy)[:, :3].sum(1), first_column(transitions)
    return (l1 + b1 * s) * stay[:, 1] + (l2 + b2 * s) * stay[:, 2] + (l3 + b3 * s) * stay[:, 3]


def numpy_indices(setup: Setup, count: int) -> dict[str, Any]:
    rows, steps = setup.sets(count), TARGET_ERROR * np.eye(len(setup.values))

    def indices() -> list[np.ndarray]:
        value = numpy_r0(rows)
        return [(numpy_r0(rows * (1 + step)) / value - 1) / TARGET_ERROR for step in steps]

    return first_and_warm(indices)


def casadi_control(setup: Setup, objectives: list[float]) -> dict[str, Any]:
    """Peter's eight strategies by multiple shooting, on the coarsest grid that meets 1e-4."""
    import casadi as ca

    x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 3)
    S, C, I, R = ca.vertsplit(x)
    cases, leaving = (1 - u[0]) * 0.002 * (C + I) * S, (0.02 + u[2]) * I
    change = ca.vertcat(
        100 - 0.018 * S - cases + 0.00094 * R,
        0.3 * cases - (0.218 + u[1]) * C,
        0.7 * cases + (1 - u[1]) * 0.2 * C - leaving - 0.07 * I,
        leaving - 0.01894 * R,
        0.2 * (C + I) + 0.01 * (u[0] ** 2 + u[1] ** 2) + 0.075 * u[2] ** 2,
    )
    field, start = ca.Function("field", [x, u], [change]), [500, 150, 200, 300]
    uses = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (1, 0, 1), (0, 1, 1), (1, 1, 1)]

    def build(count: int) -> Any:
        h, slopes = 3 / count, [field(x, u)]
        for reach in (0.5, 0.5, 1.0):
            slopes.append(field(x + reach * h * slopes[-1][:4], u))
        gain = h * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6
        states, controls = ca.SX.sym("X", 4, count), ca.SX.sym("U", 3, count)
        before = ca.horzcat(ca.DM(start), states[:, :-1])
        gains = ca.Function("step", [x, u], [gain]).map(count)(before, controls)
        gaps = ca.vec(before + gains[:4, :] - states)
        program = {"x": ca.veccat(states, controls), "f": ca.sum2(gains[4, :]), "g": gaps}
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-6}}
        solve = ca.nlpsol("solve", "ipopt", program, quiet)
        free, guess = np.full(4 * count, np.inf), np.tile(start, count)

        def one(use: tuple[int, ...]) -> float:
            top = np.tile(use, count)
            box = {"lbx": [*-free, *0 * top], "ubx": [*free, *top], "lbg": 0, "ubg": 0}
            return float(solve(x0=[*guess, *top / 2], **box)["f"])

        return lambda: np.abs(np.array([one(use) for use in uses]) / objectives - 1).max()

    for count in (10, 15, 20, 30, 50, 100, 200):
        started = time.perf_counter()
        run = build(count)
        error, first = run(), time.perf_counter() - started
        if error <= 1e-4:
            break
    return {"first": first, "warm": timed(run), "error": error, "setting": count}
