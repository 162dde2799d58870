"""The loss and the log density as JAX functions, against SciPy's distributions."""

import jax
import numpy as np
import pytest
from scipy import special, stats
from support import Line, compilations

import hbvjax
from hbvjax import Free, InputError
from hbvjax.fitting.settings.losses import LOSSES, BySeries, Observed

T = np.arange(1.0, 7)
COUNTS, LEVELS = np.array([5, 9, 7, 8, 12, 10]), np.array([6.2, 6.6, 8.5, 8.8, 10.4, 10.7])
FREE = {"a": Free(1, 20, log=True, prior="normal(5, 2)"), "b": (0, 3)}


def problem_of(**changes):
    data = {"t": T, "counts": COUNTS, "levels": LEVELS}
    arguments = {
        "observe": {"counts": "y", "levels": "y"},
        "free": FREE,
        "loss": {"counts": "poisson", "levels": "lognormal"},
        "noise": {"levels": 0.1},
        "solver": "explicit",
    }
    return hbvjax.FitProblem(Line(), data, **arguments | changes)


def log_likelihood(a, b, sigma=0.1):
    mean = a + b * T
    return (
        stats.poisson.logpmf(COUNTS, mean).sum()
        + stats.lognorm.logpdf(LEVELS, sigma, 0, mean).sum()
    )


def test_each_series_has_its_own_observation_model():
    assert problem_of().loss({"a": 4.0, "b": 1.2}) == pytest.approx(-log_likelihood(4, 1.2))


def test_the_loss_takes_a_model_a_vector_or_a_dictionary():
    problem, right = problem_of(), -log_likelihood(4, 1)
    for values in (Line(a=4.0), [4.0, 1.0], {"a": 4.0}):
        assert problem.loss(values) == pytest.approx(right)
    with pytest.raises(InputError, match="2"):
        problem.loss([1.0, 2.0, 3.0])


def test_the_loss_has_a_gradient_through_replace():
    problem = problem_of()
    slope = jax.jit(jax.jacfwd(lambda b: problem.replace(model=Line(b=b)).loss()))(1.0)
    assert slope == pytest.approx((log_likelihood(5, 0.9999) - log_likelihood(5, 1.0001)) / 2e-4)


def by_hand(position, sigma=0.1):
    shares = special.expit(position)
    a, b = 20 ** shares[0], 3 * shares[1]
    jacobian = np.log(a * shares * (1 - shares)).sum() - np.log(a)
    return log_likelihood(a, b, sigma) + stats.norm.logpdf(a, 5, 2) + jacobian


def test_the_log_density_has_the_prior_and_the_jacobian():
    problem = problem_of(noise=None)
    positions, sigmas = np.random.default_rng(0).normal(size=(4, 2)), [0.1, 0.2, 0.3, 0.4]
    gaps = [
        problem.log_density(one, {"levels": sigma}) - by_hand(one, sigma)
        for one, sigma in zip(positions, sigmas, strict=True)
    ]
    assert gaps == pytest.approx([float(gaps[0])] * 4, abs=1e-6)


def test_the_transform_and_its_inverse():
    problem = problem_of()
    position = problem.to_unconstrained({"a": 4.0, "b": 0.3})
    assert position == pytest.approx(special.logit([np.log(4) / np.log(20), 0.1]))
    assert problem.from_unconstrained(position) == pytest.approx({"a": 4.0, "b": 0.3})
    with pytest.raises(InputError, match="range of 0 to 3"):
        problem.to_unconstrained({"b": 4.0})


@pytest.mark.exhaustive
def test_a_fit_of_mixed_series_and_sampling_it_twice():
    from scipy.optimize import minimize

    fit = hbvjax.fit(problem_of(free={"a": (1, 20), "b": (0, 3)}), "lm")
    right = minimize(lambda p: -log_likelihood(*p), [5, 1], method="Nelder-Mead", tol=1e-10).x
    assert list(fit.parameters.values()) == pytest.approx(right, rel=1e-4)
    hbvjax.nuts(fit, draws=600, warmup=300, chains=2)
    with compilations() as compiled:
        draws = hbvjax.nuts(fit, draws=600, warmup=300, chains=2, seed=1)
    assert not compiled
    assert np.median(draws.values["b"]) == pytest.approx(right[1], abs=0.05)


@pytest.mark.parametrize("method", ["terms", "information", "standardised"])
def test_one_level_of_noise_serves_every_series(method):
    models = [LOSSES[name] for name in ("poisson", "lognormal", "negative_binomial", "gaussian")]
    random, ones, noise = np.random.default_rng(0), np.ones((4, 6)), np.full((1, 1), 0.7)
    mean = random.uniform(3, 9, ones.shape)
    data = Observed(1.0 + random.poisson(mean), ones, ones, random.uniform(1, 2, ones.shape))
    apart = [getattr(one, method)(mean, data, noise)[row] for row, one in enumerate(models)]
    together = getattr(BySeries(tuple(models)), method)(mean, data, noise)
    assert together == pytest.approx(np.array(apart))
