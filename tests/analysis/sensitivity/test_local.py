import numpy as np
import pytest
from support import SIR, numbers, sir_by_scipy

import hbvjax


def test_indices_of_an_output_match_finite_differences():
    ends = [sir_by_scipy([20], beta=0.5 * factor)[1, 0] for factor in (1 + 1e-6, 1 - 1e-6)]
    indices = numbers(hbvjax.sensitivity(SIR(), "I", at=20))
    assert indices["beta"] == pytest.approx(np.log(ends[0] / ends[1]) / 2e-6, rel=1e-5)
