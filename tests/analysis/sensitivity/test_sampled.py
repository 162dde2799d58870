import numpy as np
import pytest
from scipy import stats
from support import SIR, case, late_log_infected

import hbvjax


def test_sobol_indices_of_the_ishigami_function(typed):
    model = typed("""
        compartments = { y = 0 }
        parameters = { a = 0, b = 0, c = 0 }
        equations = { y = "sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)" }
    """)
    found = hbvjax.sobol(model, dict.fromkeys("abc", (-np.pi, np.pi)), "y", at=1, samples=4096)
    known = {"first_order": [0.3139, 0.4424, 0], "total": [0.5576, 0.4424, 0.2437]}
    for kind, values in known.items():
        estimate, lower, upper = np.array(list(found.indices[kind].values())).T
        np.testing.assert_allclose(estimate, values, atol=0.01)
        assert (lower < values).all() and (values < upper).all()


def test_prcc_matches_the_correlation_of_regression_residuals():
    found = hbvjax.prcc(
        SIR(), {"beta": (0.3, 1), "gamma": (0.1, 0.3), "I": (1, 20)}, "I", at=15, samples=256
    )
    ranks, outputs = stats.rankdata(found.inputs, axis=0), stats.rankdata(found.outputs)
    for i, (estimate, lower, upper) in enumerate(found.indices["prcc"].values()):
        others = np.column_stack([np.ones(256), np.delete(ranks, i, axis=1)])
        residuals = [v - others @ np.linalg.lstsq(others, v)[0] for v in (ranks[:, i], outputs)]
        assert estimate == pytest.approx(stats.pearsonr(*residuals)[0], abs=1e-8)
        assert lower < estimate < upper


def test_sobol_needs_a_power_of_two():
    with pytest.raises(hbvjax.InputError, match="power of two"):
        hbvjax.sobol(SIR(), samples=1000)


def test_an_output_that_has_decayed_is_followed_and_not_ranked_as_noise():
    found = hbvjax.prcc(case("decayed_output"), of="I", samples=64)
    expected = [late_log_infected(*row) for row in found.inputs[:6]]
    np.testing.assert_allclose(np.log(found.outputs[:6]), expected, atol=1e-3)
    assert all(estimate < -0.5 for estimate, _, _ in found.indices["prcc"].values())


@pytest.mark.long
def test_an_output_that_is_only_noise_is_refused():
    with pytest.raises(hbvjax.ComputationError, match="noise|constant"):
        hbvjax.prcc(case("decayed_output"), of="I", at=1e5, samples=64)


def test_sobol_indices_of_one_parameter():
    found = hbvjax.sobol(SIR(), {"beta": (0.4, 0.6)}, samples=256)
    assert found.indices["total"]["beta"][0] == pytest.approx(1, abs=0.01)
