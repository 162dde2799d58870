"""A joint fit of many conditions, whose Jacobians and Hessians are stored in blocks."""

import jax
import numpy as np
import pytest
from scipy.optimize import lsq_linear
from support import SIR, Line, sir_by_scipy

import hbvjax
from hbvjax import Free
from hbvjax.fitting.objective import sparsity
from hbvjax.fitting.objective.arrowhead import BlockRows, Blocks
from hbvjax.fitting.problem import objective_of


@pytest.mark.parametrize(("shared", "own"), [(2, 3), (0, 2), (1, 1)])
def test_the_algebra_matches_dense_matrices(shared, own):
    random, count, rows = np.random.default_rng(shared), 4, 40
    free, owners = shared + count * own, np.arange(rows) % count
    blocks = Blocks(np.arange(shared), np.arange(shared, free).reshape(count, own), owners, owners)
    entries, weights = random.normal(size=(rows, shared + own)), random.uniform(1, 2, rows)
    vector, held = random.normal(size=free), np.arange(free) % 4 == 1
    dense = blocks.expanded(entries, free)

    @jax.jit
    def ours():
        jacobian = BlockRows.of(jax.numpy.asarray(entries), blocks, owners)
        hessian = jacobian.gram(weights).damped(0.1)
        products = jacobian.times(vector), jacobian.transposed_times(weights), hessian.times(vector)
        return *products, hessian.solve(vector, held)

    hessian = dense.T * weights @ dense
    hessian += 0.1 * hessian.diagonal().max() * np.eye(free)
    solution = np.zeros(free)
    solution[~held] = np.linalg.solve(hessian[np.ix_(~held, ~held)], vector[~held])
    exact = dense @ vector, weights @ dense, hessian @ vector, solution
    for found, wanted in zip(ours(), exact, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-10)


@pytest.mark.warns("on_bound", "autocorrelated")  # as the bounds hold whole regions off
def test_many_lines_with_one_slope_match_bounded_least_squares():
    random, count = np.random.default_rng(0), 20
    region, t = np.repeat(np.arange(count), 4), random.uniform(1, 9, 4 * count)
    y = random.uniform(2, 7, count)[region] + 1.5 * t + 0.1 * random.normal(size=len(t))
    problem = hbvjax.FitProblem(
        Line(),
        {"region": region, "t": t, "y": y},
        observe={"y": "y"},
        free={"a": Free(3, 6, each=True), "b": (0, 4)},
        by="region",
        conditions={"7": {"a": 5}},  # so that one block is empty
        solver="explicit",
    )
    assert objective_of(problem).blocks.own.shape == (count, 1)
    design = np.column_stack([np.delete(np.eye(count), 7, 1)[region], t])
    exact = lsq_linear(design, y - 5 * (region == 7), (problem.lower, problem.upper), "bvls")
    best = hbvjax.fit(problem, "lm")
    assert best.converged and len(best.on_bounds) == np.count_nonzero(exact.active_mask) > 3
    np.testing.assert_allclose(list(best.parameters.values()), exact.x, rtol=1e-5)
    variance = 2 * exact.cost / (len(t) - count) * np.linalg.inv(design.T @ design)[-1, -1]
    assert best.identifiability.standard_errors["b"] == pytest.approx(variance**0.5, rel=1e-4)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_blocks_change_no_estimate_and_no_profile(monkeypatch):
    random, count, times = np.random.default_rng(1), 18, np.arange(2.0, 40, 5)
    exact = np.concatenate([sir_by_scipy(times, b)[1] for b in np.linspace(0.4, 0.9, count)])
    data = {
        "region": np.repeat(np.arange(count), len(times)),
        "t": np.tile(times, count),
        "I": exact * np.exp(0.05 * random.normal(size=len(exact))),
    }
    free = {"beta": Free(0.3, 1, each=True, prior="normal(0.6, 0.3)"), "gamma": (0.1, 0.4)}
    found = []
    for most in (16, 99):
        monkeypatch.setattr(sparsity, "_MOST_DENSE", most)
        problem = hbvjax.FitProblem(
            SIR(), data, observe={"I": "I"}, free=free, by="region", loss="lognormal"
        )
        assert (objective_of(problem).blocks is None) == (most == 99)
        best = hbvjax.fit(problem, "lm")
        ends = hbvjax.profile(best, "r0[5]")["r0[5]"]
        found.append([*best.parameters.values(), ends.lower, ends.upper])
    np.testing.assert_allclose(*found, rtol=1e-4)
