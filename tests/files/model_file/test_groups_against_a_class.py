import numpy as np
import pytest
from benchmarks.groups import AGEING, BECOMES_CHRONIC, CONTACTS, AgeStructured, as_file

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


@pytest.mark.exhaustive
def test_the_file_matches_the_class_and_a_fit_recovers_its_values(tmp_path):
    model, years = as_file(tmp_path), np.arange(2.0, 31.0, 2)
    truth, found = (hbvjax.simulate(one, years).values for one in (AgeStructured(), model))
    np.testing.assert_allclose([found[name] for name in truth], [*truth.values()], 1e-7, 1e-6)
    assert hbvjax.r0(model) == pytest.approx(float(hbvjax.r0(AgeStructured())), rel=1e-10)
    names, random = ("prevalence", "in_children"), np.random.default_rng(0)
    problem = hbvjax.FitProblem(
        model.replace(beta=2.0, coverage=0.6),
        {"year": years, **{n: truth[n] * random.lognormal(0, 0.02, len(years)) for n in names}},
        observe={name: name for name in names},
        free={"beta": (1, 10), "coverage": (0, 0.9)},
        loss="lognormal",
    )
    result = hbvjax.fit(problem, hbvjax.LevenbergMarquardt(starts=2))
    assert result.parameters == pytest.approx({"beta": 4, "coverage": 0.3}, rel=0.05)
