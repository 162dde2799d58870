import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hbvjax
from hbvjax.common.linear_algebra import (
    MOST_CUBED,
    abscissa_bound,
    inverse,
    solve_linear,
    spectral_abscissa,
)
from hbvjax.fitting.objective.arrowhead import BlockRows
from hbvjax.fitting.optimisers.bounded_step import LocalModel, bounded_step


def largest_batched_call(function, *arguments):
    """The matrices in a LAPACK call of several, times the cube of their order."""
    text = jax.jit(function).lower(*arguments).as_text()
    found = re.findall(r"custom_call @lapack.*?: \(tensor<([\dx]+)xf64>", text)
    assert found
    shapes = [[int(size) for size in shape.split("x")] for shape in found]
    return max((math.prod(s) * s[-1] for s in shapes if math.prod(s[:-2]) > 1), default=0)


@pytest.mark.parametrize(("batch", "order"), [((), 3), ((7,), 20), ((3, 2), 40)])
def test_values_and_derivatives_match_jax(batch, order):
    random = np.random.default_rng(order)
    matrices, right = random.normal(size=(*batch, order, order)), random.normal(size=order)

    def both(solve, invert):
        function = jax.value_and_grad(lambda a, b: (solve(a, b) @ invert(a)).sum(), (0, 1))
        for _ in batch:
            function = jax.vmap(function, (0, None))
        return jax.tree.leaves(jax.jit(function)(matrices, right))

    pairs = zip(both(solve_linear, inverse), both(jnp.linalg.solve, jnp.linalg.inv), strict=True)
    for ours, theirs in pairs:
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_no_lapack_call_is_large_enough_to_wait_for_other_threads():
    matrices, vectors = np.ones((8, 64, 64)), np.ones((8, 64))
    assert largest_batched_call(jnp.linalg.inv, matrices) > MOST_CUBED
    rows = jax.vmap(BlockRows.dense)(matrices)
    model = LocalModel(vectors, jax.vmap(BlockRows.gram)(rows, vectors), vectors, rows)
    step = jax.vmap(bounded_step)
    assert largest_batched_call(step, model, vectors[:, 0], vectors, vectors) <= MOST_CUBED

    def indices(betas):
        return hbvjax.r0_batch(hbvjax.load("kiemtore2024"), {"beta1": betas}, indices=True)

    assert largest_batched_call(indices, np.ones(1000)) <= MOST_CUBED


@pytest.mark.parametrize("size", [1, 6, 130])
def test_the_spectral_abscissa_of_a_block_matches_numpy(size):
    random = np.random.default_rng(size)
    matrix, among = random.normal(size=(size, size)) - np.eye(size), np.arange(size) != 3
    expected = np.linalg.eigvals(matrix[np.ix_(among, among)]).real.max()
    assert spectral_abscissa(matrix, among) == pytest.approx(expected, abs=1e-7)


def test_an_abscissa_that_is_not_wanted_is_skipped():
    assert spectral_abscissa(np.eye(2), np.ones(2, bool), False) == 0


@pytest.mark.parametrize("seed", range(5))
def test_gershgorin_bounds_the_abscissa(seed):
    matrix, among = np.random.default_rng(seed).normal(size=(5, 5)), np.arange(5) != 3
    exact = np.linalg.eigvals(matrix[np.ix_(among, among)]).real.max()
    assert exact <= abscissa_bound(matrix, among) < np.abs(matrix).sum()


def test_a_chain_is_seen_not_to_grow():
    assert abscissa_bound(np.array([[-3.0, 0], [3, -2]]), np.ones(2, bool)) == 0
