"""The branches that a GPU takes, run on the CPU, against independent results or the CPU's own."""

import json

import jax
import numpy as np
import pytest
from jax.extend.core import Jaxpr
from support import SIR, Exchange, Line, as_on_a_gpu, compilations, exchanged, sir_by_scipy

import hbvjax
from hbvjax.cli import device_check
from hbvjax.cli.app import run
from hbvjax.runtime.parallel import hardware as hardware_module
from hbvjax.runtime.parallel.hardware import Hardware
from hbvjax.runtime.parallel.memory import peak_bytes
from hbvjax.solve.tiling import spread_singly

TIMES = np.linspace(0, 60, 7)
GB = 2**30
SEASONAL = """
period = 365
infected = ["E", "I"]
compartments = { S = 999, E = 0, I = 1 }
parameters = { beta = 0.5 }
flows = [
  { from = "S", to = "E", rate = "beta*(1 + 0.3*cos(2*pi*t/365))*S*I/1000", infection = true },
  { from = "E", to = "I", rate = "E/5" },
  { from = "I", to = "S", rate = "I/4" },
]
"""


def loops(function, *arguments):
    """The loops of a traced function, but for those that are unrolled."""

    def within(jaxpr):
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            if name == "while" or (name == "scan" and equation.params["unroll"] == 1):
                yield equation
            for value in jax.tree.leaves(equation.params):
                if isinstance(body := getattr(value, "jaxpr", value), Jaxpr):
                    yield from within(body)

    return list(within(jax.make_jaxpr(function)(*arguments).jaxpr))


def needed(function, *shapes):
    arguments = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def line_problem():
    t = np.arange(1.0, 13)
    data = {"t": t, "y": 3 + 2 * t + np.random.default_rng(0).normal(size=len(t))}
    free = {"a": (0, 10), "b": (0, 5)}
    return hbvjax.FitProblem(Line(), data, observe={"y": "y"}, free=free, solver="explicit")


def test_the_estimate_of_memory_counts_what_is_held_at_once():
    def outer_sums(x):
        return jax.lax.fori_loop(0, 3, lambda _, y: (y[:, None] * y).sum(0), x)

    assert 8e6 <= peak_bytes(outer_sums, np.ones(1000)) < 8.1e6


@pytest.mark.long
@pytest.mark.parametrize("count", [5, 300])
def test_a_batch_matches_scipy(count):
    betas = np.linspace(0.3, 1, count)
    with as_on_a_gpu():
        found = hbvjax.simulate_batch(SIR(), {"beta": betas}, TIMES)
    exact = [sir_by_scipy(TIMES, beta)[1] for beta in betas[[0, -1]]]
    np.testing.assert_allclose(np.asarray(found.values["I"])[[0, -1]], exact, rtol=1e-5)


@pytest.mark.parametrize(
    "is_traced",
    [pytest.param(False, marks=pytest.mark.long), pytest.param(True, marks=pytest.mark.exhaustive)],
)
def test_a_stiff_member_alone_goes_to_the_implicit_solver(monkeypatch, is_traced):
    monkeypatch.setattr(Hardware, "implicit_tile", 8)
    rates, stiff = np.linspace(0.5, 1, 50), [3, *range(20, 30), 49]
    rates[stiff] = np.geomspace(1e3, 1e6, len(stiff))

    def solve(rates):
        found = hbvjax.simulate_batch(Exchange(), {"k": rates}, TIMES)
        return found.values["A"][:, 1].sum(), found

    with as_on_a_gpu():
        if is_traced:
            slopes, found = jax.jit(jax.grad(solve, has_aux=True))(rates)
            ends = [exchanged(rates * one, TIMES[1:2])[:, 0] for one in (1.001, 0.999)]
            exact = (ends[0] - ends[1]) / (0.002 * rates)
            np.testing.assert_allclose(slopes, exact, rtol=1e-3, atol=1e-9)
        else:
            _, found = solve(rates)
    assert np.flatnonzero(found.implicit).tolist() == stiff
    np.testing.assert_allclose(found.values["A"], exchanged(rates, TIMES), rtol=1e-5)


@pytest.mark.parametrize(("solver", "stages"), [("explicit", 7), ("implicit", 9)])
def test_no_loop_over_the_stages_is_left(solver, stages):
    def stage_loops():
        def solve(betas):
            return hbvjax.simulate_batch(SIR(), {"beta": betas}, TIMES, solver=solver).values

        carried = ([one.aval.shape for one in loop.outvars] for loop in loops(solve, np.ones(8)))
        return sum(any(shape[:1] == (stages,) for shape in shapes) for shapes in carried)

    assert stage_loops() > 0
    with as_on_a_gpu():
        assert stage_loops() == 0


def test_tasks_share_one_loop_and_keep_their_results():
    def halvings(x):
        return jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x)

    def each(values):
        return spread_singly(halvings, values)

    values = np.array([3.0, 100.0, 0.5, 9.0, 12.0])
    assert "scan" in [one.primitive.name for one in loops(each, values)]
    with as_on_a_gpu():
        assert [one.primitive.name for one in loops(each, values)] == ["while"]
        np.testing.assert_array_equal(each(values), [0.75, 100 / 128, 0.5, 9 / 16, 0.75])


@pytest.mark.parametrize(
    "task",
    [
        pytest.param("periodic", marks=pytest.mark.long),
        pytest.param("implicit", marks=pytest.mark.long),
        pytest.param("gradient", marks=pytest.mark.exhaustive),
    ],
)
@pytest.mark.warns("periodic")
def test_a_large_batch_fits_the_devices_memory(typed, task):
    model = typed(SEASONAL) if task == "periodic" else hbvjax.load("kiemtore2024")

    def solved(betas, solver="implicit"):
        found = hbvjax.simulate_batch(model, {"beta1": betas}, [2020], outputs="C", solver=solver)
        return found.values["C"].sum()

    function = {
        "periodic": lambda betas: hbvjax.r0_batch(model, {"beta": betas}).r0,
        "implicit": solved,
        "gradient": jax.grad(lambda betas: solved(betas, "explicit")),
    }[task]
    with as_on_a_gpu(2 * GB):
        assert needed(function, (1_000_000,)) < GB


@pytest.mark.long
@pytest.mark.warns("periodic")
def test_a_small_batch_of_r0_is_not_padded_to_a_large_one(typed):
    model, sets = typed(SEASONAL), {"beta": np.linspace(0.2, 1, 10)}
    with as_on_a_gpu():
        assert hardware_module.hardware().block_size(10, 100_000) == 16
        found = hbvjax.r0_batch(model, sets)
    np.testing.assert_allclose(found.r0, hbvjax.r0_batch(model, sets).r0, rtol=1e-9)


@pytest.mark.long
def test_a_fit_its_bootstrap_and_its_profiles_share_one_shape(monkeypatch):
    from hbvjax.fitting.optimisers import marquardt_steps

    problem, shapes, blocks = line_problem(), set(), marquardt_steps._blocks

    def recorded(*arguments):
        found = list(blocks(*arguments))
        shapes.update(one.points.shape for one in found)
        return found

    monkeypatch.setattr(marquardt_steps, "_blocks", recorded)
    with as_on_a_gpu():
        best = hbvjax.fit(problem)
        with compilations() as compiled:
            draws, profiles = hbvjax.bootstrap(best, 200), hbvjax.profile(best, ["a", "b"])
    assert shapes == {(256, 2)} and not any("chunk" in name for name in compiled)
    from scipy import stats

    exact = stats.linregress(best.t, best.observed["y"])
    half = stats.t.ppf(0.975, 10) * exact.stderr
    assert best.parameters["b"] == pytest.approx(exact.slope, rel=1e-6)
    assert profiles["b"].upper == pytest.approx(exact.slope + half, abs=0.01 * half)
    assert np.std(draws.parameters["b"]) == pytest.approx(exact.stderr, rel=0.2)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [hbvjax.GWO(iterations=30), hbvjax.Optax(starts=4, steps=200)])
@pytest.mark.warns("best_reached_once")
def test_seeds_side_by_side_give_the_cpus_fits(method):
    on_cpu = hbvjax.fit_seeds(line_problem(), method, range(3))
    with as_on_a_gpu():
        found = hbvjax.fit_seeds(line_problem(), method, range(3))
    assert [one.loss for one in found] == pytest.approx([one.loss for one in on_cpu], rel=1e-6)


@pytest.mark.exhaustive
def test_strategies_side_by_side_give_the_cpus_objectives():
    def objectives():
        table = hbvjax.compare_strategies(hbvjax.load("peter2020").control_problem())
        return [one.solution.objective for one in table.strategies.values()]

    on_cpu = objectives()
    with as_on_a_gpu():
        assert objectives() == pytest.approx(on_cpu, rel=1e-7)


def test_the_check_gives_the_speed_up_and_notices_a_wrong_answer():
    on_cpu = {name: {"seconds": 6.0, "values": [1.0, 2.0]} for name in device_check._tasks()}
    on_gpu = {name: {"seconds": 0.5, "values": [1.0, 2.0]} for name in on_cpu}
    on_gpu["gradients"]["values"][1] = 2.002
    table = device_check.comparison(on_cpu, on_gpu)
    assert (table["speed_up"] == 12).all()
    assert table["agrees"].tolist() == [name != "gradients" for name in on_cpu]


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_check_finds_that_both_shapes_agree(capsys, monkeypatch):
    monkeypatch.setattr(device_check, "_SETS", 1024)
    monkeypatch.setattr(device_check, "_SEEDS", 4)
    tasks = device_check._tasks()
    tasks.pop("nuts")  # with the stages unrolled, a CPU takes many minutes to compile it
    monkeypatch.setattr(device_check, "_tasks", lambda: tasks)
    on_cpu = device_check.timings(lambda title, share: None)
    monkeypatch.setattr(device_check, "timings_on_cpu", lambda: on_cpu)
    with as_on_a_gpu():
        status = run(["devices", "--check", "--json"])
    rows = json.loads(capsys.readouterr().out)["check"]
    assert status == 0 and [row["agrees"] for row in rows] == [True] * len(tasks)


@pytest.mark.exhaustive
@pytest.mark.warns("not_converged", "divergences")
def test_chains_side_by_side_recover_a_regression():
    best = hbvjax.fit(line_problem().replace(loss="gaussian", noise=1.0), "lm")
    with as_on_a_gpu():
        slopes = hbvjax.nuts(best, chains=3, draws=100, warmup=100).parameters["b"]
    error = 1 / np.sqrt(np.var(best.t) * len(best.t))
    assert np.mean(slopes) == pytest.approx(np.polyfit(best.t, best.observed["y"], 1)[0], abs=error)
    assert np.std(slopes) == pytest.approx(error, rel=0.3)
