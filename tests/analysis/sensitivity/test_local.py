import numpy as np
import pytest
from support import SIR, case, late_log_infected, numbers, sir_by_scipy

import hbvjax


@pytest.mark.long
def test_indices_of_an_output_match_finite_differences():
    ends = [sir_by_scipy([20], beta=0.5 * factor)[1, 0] for factor in (1 + 1e-6, 1 - 1e-6)]
    indices = numbers(hbvjax.sensitivity(SIR(), "I", at=20))
    assert indices["beta"] == pytest.approx(np.log(ends[0] / ends[1]) / 2e-6, rel=1e-5)


@pytest.mark.long
def test_indices_of_an_output_that_has_decayed():
    expected = (late_log_infected(0.5 * 1.0001, 0.2) - late_log_infected(0.5 / 1.0001, 0.2)) / 2e-4
    indices = hbvjax.sensitivity(case("decayed_output"), "I")
    assert indices["beta"] == pytest.approx(expected, rel=1e-3)
