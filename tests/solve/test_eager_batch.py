"""A batch of concrete values takes short cuts, none of which may show in its results."""

import jax
import numpy as np
import pytest
from support import SIR, Exchange, exchanged, seeded_by_a_chain, sir_by_scipy

import hbvjax
from hbvjax import Status
from hbvjax.solve.batches import eager

TIMES = np.linspace(0, 60, 7)
COUNT = 300
SPREAD = np.random.default_rng(0).uniform(0.3, 1, COUNT)

LOCKDOWN = """
end = 60
parameters = { beta = 0.5, gamma = 0.25, start = 10 }
compartments = { S = 990, I = 10, R = 0 }
flows = [
  { from = "S", to = "I", rate = "where(t < start, 1, 0.3)*beta*S*I/1000", name = "cases" },
  { from = "I", to = "R", rate = "gamma*I" },
]
"""


@pytest.fixture
def calls(monkeypatch):
    """Whether each call might give up, its method, and how many different sets it solved."""
    seen, each = [], eager._solve_packed.each

    def recorded(arguments):
        for task, flat, rows in arguments:
            method = task.shared.unpacked(flat).solver.method
            seen.append((task.may_give_up, method, len(set(rows[0][np.isfinite(rows[0])]))))
            yield task, flat, rows

    monkeypatch.setattr(eager._solve_packed, "each", lambda arguments: each(recorded(arguments)))
    return seen


def solved_again(calls, method):
    return sum(sets for is_fast, own, sets in calls if not is_fast and own == method)


def assert_as_under_jit(model, sets, times, **options):
    def solve(sets):
        return hbvjax.simulate_batch(model, sets, times, solver="explicit", **options)

    found, full = solve(sets), jax.jit(solve)(sets)
    np.testing.assert_array_equal(found.status, full.status)
    np.testing.assert_array_equal(found.negative, full.negative)
    for name, values in full.values.items():
        np.testing.assert_allclose(found.values[name], values, rtol=1e-9, atol=1e-280)
    return found


@pytest.mark.warns("samples_failed")
def test_the_fast_path_takes_the_steps_of_the_full_solver(calls):
    betas = np.where(np.arange(COUNT) == 7, np.nan, SPREAD)
    found = assert_as_under_jit(SIR(), {"beta": betas}, TIMES)
    assert all(is_fast for is_fast, *_ in calls)
    assert found.status[7] == Status.BAD_INPUT and isinstance(found.ok, jax.Array)
    np.testing.assert_allclose(found.values["I"][-1], sir_by_scipy(TIMES, betas[-1])[1], rtol=1e-5)


@pytest.mark.long
def test_it_follows_jumps_and_counts(typed, calls):
    sets = {"beta": SPREAD, "start": 40 * SPREAD[::-1]}
    assert_as_under_jit(typed(LOCKDOWN), sets, TIMES[1:], outputs=["I", "incidence(cases)"])
    assert all(is_fast for is_fast, *_ in calls)


@pytest.mark.long
@pytest.mark.warns("negative_compartment")
def test_it_sees_a_dip_between_the_outputs(typed):
    dip = typed("""
        end = 2
        parameters = { a = 1 }
        compartments = { y = 1 }
        equations = { y = "2*a*(t - 1)" }
    """)
    depths = np.linspace(0.5, 1.5, COUNT)  # y = 1 + a (t^2 - 2 t), which is least at t = 1
    found = assert_as_under_jit(dip, {"a": depths}, [2.0])
    assert found.negative[depths > 1.01].all() and not found.negative[depths < 1].any()


@pytest.mark.long
@pytest.mark.warns("samples_failed", "lost_in_noise")
def test_a_tile_that_underflows_or_fails_is_solved_in_full(calls):
    gammas = SPREAD / 2
    gammas[[40, 299]] = 15.0, 1e9  # I falls to 1e-377; the steps run out
    found = assert_as_under_jit(SIR(), {"gamma": gammas}, TIMES, max_steps=20_000)
    assert found.status[299] == Status.OUT_OF_STEPS
    assert solved_again(calls, "explicit") == 32 + COUNT % 32


@pytest.mark.exhaustive
def test_a_chain_that_fills_from_zero_is_solved_in_full(typed, calls):
    assert_as_under_jit(typed(seeded_by_a_chain(12)), {"growth": 100 * SPREAD}, [0.5, 1.0])
    assert solved_again(calls, "explicit") == COUNT


@pytest.mark.parametrize("stiff", [[77], pytest.param(range(5, COUNT, 7), marks=pytest.mark.long)])
def test_only_the_stiff_sets_go_to_the_implicit_solver(calls, stiff):
    rates, stiff = SPREAD.copy(), list(stiff)
    rates[stiff] = np.geomspace(1e3, 1e7, len(stiff))
    found = hbvjax.simulate_batch(Exchange(), {"k": rates}, TIMES)
    assert found.ok.all() and found.solver == "auto"
    assert np.flatnonzero(found.implicit).tolist() == stiff
    assert solved_again(calls, "implicit") == len(stiff)
    np.testing.assert_allclose(found.values["A"], exchanged(rates, TIMES), rtol=1e-5)


def test_threads_change_no_digit(monkeypatch):
    found = []
    for cores in (1, 3):
        monkeypatch.setattr("hbvjax.runtime.parallel.hardware.available_cores", lambda n=cores: n)
        found.append(hbvjax.simulate_batch(SIR(), {"beta": SPREAD[:100]}, TIMES).values["I"])
    np.testing.assert_array_equal(*found)
