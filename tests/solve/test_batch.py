import jax
import numpy as np
import pytest
from support import SIR, Line, sir_by_scipy

import hbvjax
from hbvjax.runtime.parallel.hardware import Hardware

TIMES = np.linspace(0, 60, 7)


def infected(betas, **options):
    batch = hbvjax.simulate_batch(SIR(), {"beta": betas}, TIMES, outputs=["I"], **options)
    return np.asarray(batch.values["I"]), np.asarray(batch.ok)


@pytest.mark.parametrize("count", [1, 20, 33, 200])
def test_a_batch_of_any_size_matches_scipy(count):
    betas = np.random.default_rng(count).uniform(0.3, 1, count)
    values, ok = infected(betas, rtol=1e-8)
    assert ok.all()
    np.testing.assert_allclose(values, [sir_by_scipy(TIMES, b)[1] for b in betas], rtol=1e-5)


@pytest.mark.warns("samples_failed")
def test_bad_members_harm_no_other():
    betas = np.linspace(0.3, 1, 32)
    clean, _ = infected(betas)
    betas[[3, 17]] = 1e12, np.nan
    limited = hbvjax.SolverOptions("explicit", 1e-6, max_steps=10_000)
    values, ok = infected(betas, solver=limited)
    assert list(np.flatnonzero(~ok)) == [3, 17] and np.isnan(values[~ok]).all()
    np.testing.assert_allclose(values[ok], clean[ok], rtol=1e-4)
    with pytest.raises(hbvjax.ComputationError):
        hbvjax.simulate(SIR(beta=1e12), TIMES, solver=limited)

    def total(betas):
        return (
            hbvjax.simulate_batch(SIR(), {"beta": betas}, TIMES, solver=limited)
            .values["R"][ok, -1]
            .sum()
        )

    final = [sir_by_scipy(TIMES, betas[0] + h)[2, -1] for h in (1e-6, -1e-6)]
    slopes = jax.grad(total)(betas)
    assert np.isfinite(slopes[ok]).all()
    assert slopes[0] == pytest.approx((final[0] - final[1]) / 2e-6, rel=1e-4)


def test_the_implicit_solver_takes_a_batch():
    values, ok = infected(np.array([0.5, 1e6]), solver="implicit")
    assert ok.all()
    np.testing.assert_allclose(values[0], sir_by_scipy(TIMES)[1], rtol=1e-4)
    np.testing.assert_allclose(values[1, 1:], 1000 * np.exp(-0.25 * TIMES[1:]), rtol=1e-3)


@pytest.mark.warns("negative_compartment")
def test_chunks_join_up_and_negatives_are_flagged(monkeypatch):
    monkeypatch.setattr(Hardware, "longest_chunk", 64)
    slopes = np.linspace(-10, 10, 151)
    batch = hbvjax.simulate_batch(Line(), {"b": slopes, "y": np.full(151, 4.1)}, [1])
    np.testing.assert_allclose(batch.values["y"][:, 0], 4.1 + slopes)
    np.testing.assert_array_equal(batch.negative, 4.1 + slopes < 0)


@pytest.mark.parametrize("sets", [{}, {"a": []}, {"a": [1], "b": [1, 2]}, {"a": 1}, {"c": [1]}])
def test_bad_sets(sets):
    with pytest.raises(hbvjax.InputError):
        hbvjax.simulate_batch(Line(), sets, [1])
