import numpy as np
import pytest
from age_structured import AGEING, BECOMES_CHRONIC, CONTACTS, AgeStructured, synthetic_problem

import hbvjax


def test_r0_matches_the_block_matrices():
    m, eye = AgeStructured(), np.eye(16)
    ageing = AGEING * (np.diag([1.0] * 15 + [0]) - np.eye(16, k=-1)) + m.mu * eye

    def stay(rate):
        return np.linalg.inv(ageing + rate * eye)

    acute = stay(m.resolution) @ (m.onset * stay(m.onset))
    chronic = stay(m.clearance) @ np.diag(m.resolution * BECOMES_CHRONIC) @ acute
    alive = stay(0)[:, 0] * m.births
    force = m.beta * (1 - m.coverage) * alive[:, None] * CONTACTS / alive
    expected = np.abs(np.linalg.eigvals(force @ (acute + m.carriers * chronic))).max()
    assert hbvjax.r0(m) == pytest.approx(expected, rel=1e-8)


@pytest.mark.long
def test_a_fit_recovers_the_true_values():
    result = hbvjax.fit(synthetic_problem(), hbvjax.LevenbergMarquardt(starts=2))
    assert result.parameters == pytest.approx({"beta": 4, "coverage": 0.3}, rel=0.05)
