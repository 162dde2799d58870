import numpy as np
import pytest
from support import numbers

import hbvjax

pytestmark = [
    pytest.mark.optimised,
    pytest.mark.long,
    pytest.mark.warns("reconstructed_data", "on_bound", "undetermined"),
    pytest.mark.warns("autocorrelated", "not_converged", "other_optima", "best_reached_once"),
]

MODEL = hbvjax.load("kiemtore2024")


@pytest.fixture(scope="module")
def fits():
    return [hbvjax.fit(MODEL, key=seed) for seed in range(2)]


@pytest.mark.exhaustive
@pytest.mark.parametrize("more_seeds", [(), range(2, 10)])
def test_the_default_fit_reaches_the_best_known_error(fits, more_seeds):
    fits = [*fits, *(hbvjax.fit(MODEL, key=seed) for seed in more_seeds)]
    assert all(fit.rmse <= 10_926 and fit.converged for fit in fits)
    assert {fit.solver for fit in fits} == {"explicit"}
    for fit in fits:
        path = hbvjax.simulate(fit.model, np.linspace(1997, 2020, 461)).values
        assert min(values.min() for values in path.values()) >= 0
        assert np.sqrt(
            np.mean((path["infected"][::20] - fit.observed["infected"]) ** 2)
        ) == pytest.approx(fit.rmse, rel=1e-4)


def test_it_says_that_most_parameters_are_not_determined(fits):
    verdict = fits[0].identifiability
    assert len(verdict.undetermined) > 15 and verdict.determined_directions < 8
    assert all(verdict.standard_errors[name] is None for name in fits[0].on_bounds)
    assert any("reconstructed" in note for note in fits[0].warnings)


@pytest.mark.exhaustive
def test_gwo_alone():
    errors = [hbvjax.fit(MODEL, hbvjax.GWO(30, 500), key=seed).rmse for seed in range(16)]
    assert np.median(errors) <= 15_500


@pytest.mark.exhaustive
def test_optax_alone():
    fits = [hbvjax.fit(MODEL, "optax", key=seed) for seed in range(10)]
    assert all(fit.converged for fit in fits) and fits[0].rmse <= 12_300


def test_a_saved_fit_loads_as_a_model_and_as_a_fit(fits, tmp_path):
    hbvjax.save(fits[0], tmp_path)
    model = hbvjax.load(tmp_path / "fit.json")
    assert numbers(model.parameters) == numbers(fits[0].model.parameters)
    assert model.fit_problem().free == fits[0].problem.free
