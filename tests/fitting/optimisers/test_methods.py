import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import hbvjax
from hbvjax.fitting.optimisers.gwo import Leaders, move, promote

CENTRE = np.array([3.0, -4.0, 7.0])
seen = []


def shifted_sphere(z):
    return z - CENTRE


def recorded_sphere(z):
    jax.debug.callback(lambda point: seen.append(np.array(point)), z)
    return z - CENTRE


def test_a_displaced_leader_is_demoted_not_lost():
    leaders = Leaders(jnp.zeros((3, 1)), jnp.full(3, jnp.inf))
    for score in (3.0, 2.0, 1.0, 5.0):
        leaders = promote(leaders, jnp.array([[10 * score]]), jnp.array([score]))
    assert leaders.scores.tolist() == [1, 2, 3]
    assert leaders.positions.ravel().tolist() == [10, 20, 30]


def test_one_step_matches_a_hand_calculation():
    # With a = 1: A = (0.5, -0.5, 0) and C = (1, 2, 0.5), so D = (3, 3, 0.5) and X = (2.5, 3.5, 1).
    random = jnp.array([[[0.75], [0.25], [0.5]], [[0.5], [1.0], [0.25]]])
    step = (jnp.array([1.0]), random, jnp.array([[4.0], [2.0], [1.0]]), 1.0)
    assert move(*step, (1 / 3,) * 3)[0] == pytest.approx(7 / 3)
    assert move(*step, (0.7, 0.2, 0.1))[0] == pytest.approx(2.55)


def test_wolves_draw_their_own_numbers_and_move_even_for_the_worse():
    hbvjax.minimise(recorded_sphere, [-100] * 3, 100, hbvjax.GWO(wolves=8, iterations=20))
    packs = np.reshape(seen, (20, 8, 3))
    inside = packs[np.abs(packs) < 100]
    assert len(np.unique(inside)) == len(inside)
    assert (np.diff(((packs - CENTRE) ** 2).sum(2), axis=0) > 0).any()


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [
        (hbvjax.GWO(), 0.05),
        (hbvjax.GWO(weights="paper"), 0.05),
        (hbvjax.DifferentialEvolution(), 1e-6),
        (hbvjax.Optax(), 1e-4),
        (hbvjax.Optax(optax.lbfgs(), starts=2, steps=60), 1e-4),
        (hbvjax.LevenbergMarquardt(), 1e-8),
        (hbvjax.Hybrid(hbvjax.GWO(iterations=20), hbvjax.Optax()), 1e-4),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_each_method_finds_a_shifted_optimum_on_a_bound(method, tolerance):
    found = hbvjax.minimise(shifted_sphere, [-10] * 3, [10, 10, 6], method, key=1)
    np.testing.assert_allclose(found.point, [3, -4, 6], atol=tolerance)
    assert (np.diff(found.history) <= 0).all() and found.history[-1] == pytest.approx(found.loss)
    again = hbvjax.minimise(shifted_sphere, [-10] * 3, [10, 10, 6], method, key=jax.random.key(1))
    np.testing.assert_array_equal(found.point, again.point)


@pytest.mark.parametrize("method", ["gwo", "de", "lm", "optax"])
def test_a_loss_that_is_always_nan_is_a_failure(method):
    with pytest.raises(hbvjax.ComputationError, match="not finite at any point"):
        hbvjax.minimise(lambda z: z * jnp.nan, [0, 0], 1, method)


def test_bounded_least_squares_matches_scipy():
    from scipy.optimize import lsq_linear

    random = np.random.default_rng(0)
    matrix, target = random.normal(size=(12, 8)) * np.geomspace(1, 1e-2, 8), random.normal(size=12)
    found = hbvjax.minimise(lambda z: matrix @ z - target, [-0.5] * 8, 0.5, "lm")
    np.testing.assert_allclose(
        found.point, lsq_linear(matrix, target, (-0.5, 0.5), "bvls").x, atol=1e-5
    )


def test_too_few_iterations_are_reported():
    def rosenbrock(z):
        return jnp.array([10 * (z[1] - z[0] ** 2), 1 - z[0]])

    method = hbvjax.LevenbergMarquardt(iterations=3)
    assert hbvjax.minimise(rosenbrock, [-5, -5], 5, method).converged is False


def test_the_default_search_ends_at_once_where_the_starts_agree():
    found = hbvjax.minimise(shifted_sphere, [-10] * 3, [10, 10, 6])
    assert found.starts == found.starts_at_best == 16


def test_it_goes_on_where_they_do_not():
    def wells(z):
        return jnp.append(jnp.sin(3 * z), 0.1 * (z - 4.2) + jnp.array([1.0, -1.0]) * 0.01)

    found = hbvjax.minimise(wells, [-5.0], 5.0)
    assert found.starts > 32 and found.point == pytest.approx([4 * np.pi / 3], abs=1e-3)


def test_optax_converges_in_a_narrow_curved_valley():
    def valley(z):
        return jnp.append(300 * (z[1:] - z[:-1] ** 2), jnp.append(1 - z[:-1], 0.1))

    found = hbvjax.minimise(valley, [-2] * 4, 2, hbvjax.Optax(starts=3))
    assert found.converged and found.point == pytest.approx(np.ones(4), abs=1e-3)


@pytest.mark.long
@pytest.mark.optimised
def test_loose_exploration_does_not_spoil_a_fit_to_precise_data(typed):
    """Over 25 cycles the loose solve is out of phase by thousands of times the noise."""
    model = typed("""
        compartments = { x = 3, y = 2 }
        parameters = { w = 1 }
        equations = { x = "w*(y - 2)", y = "w*(2 - x)" }
    """)
    t = np.linspace(3, 150, 16) + np.random.default_rng(0).uniform(0, 3, 16)
    data = {"t": t, "x": 2 + np.cos(1.013 * t) + 1e-6 * (-1) ** np.arange(16)}
    problem = hbvjax.FitProblem(
        model, data, observe={"x": "x"}, free={"w": (0.9, 1.1)}, rtol=1e-10, solver="explicit"
    )
    best = hbvjax.fit(problem)
    assert best.converged and best.parameters["w"] == pytest.approx(1.013, abs=2e-8)
