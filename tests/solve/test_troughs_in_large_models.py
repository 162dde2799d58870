"""Large models judge the growth of their smallest compartments without a Jacobian."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import gamma
from support import seeded_by_a_chain

import hbvjax
from hbvjax import Status

PATCHES = range(12)
# Each patch's infection falls far below any tolerance, until transmission changes at t = 40.
# Only the last patch then has R0 = late/2, and that by the cycle between its two classes.
REBOUND = f"""
    compartments = {{ {", ".join(f"E{i} = 1, I{i} = 1" for i in PATCHES)} }}
    parameters = {{ late = 0.1, onset = 3 }}
    [equations]
    {chr(10).join(f'I{i} = "onset*E{i} - 2*I{i}"' for i in PATCHES)}
    {chr(10).join(f'E{i} = "{0.01 * i}*I{i} - onset*E{i}"' for i in PATCHES[:-1])}
    E11 = "(0.1 + (late - 0.1)*(t > 40))*I11 - onset*E11"
"""


# What grows again is noise, of either sign.
@pytest.mark.long
@pytest.mark.warns("lost_in_noise", "negative_compartment")
@pytest.mark.parametrize(("solver", "onset"), [("explicit", 3), ("implicit", 3), ("implicit", 1e5)])
def test_only_the_sets_whose_infection_returns_are_reported(typed, solver, onset):
    late = np.array([0.1, 1.9, 6, 12])
    fastest = [np.linalg.eigvals([[-onset, one], [onset, -2]]).max() for one in (0.1, *late)]
    returns = 40 * fastest[0] + 60 * np.array(fastest[1:]) > 0
    assert returns.tolist() == [False, False, True, True]
    model = typed(REBOUND).replace(onset=onset)
    batch = hbvjax.simulate_batch(model, {"late": late}, [100.0], solver=solver, atol=1e-9)
    assert (batch.status == np.where(returns, Status.ACCURACY_LOST, Status.SOLVED)).all()


@pytest.mark.warns("lost_in_noise")
def test_a_growing_oscillation_is_reported_too(typed):
    others = [f"z{i}" for i in range(16)]
    model = typed(f"""
        compartments = {{ x = 1, y = 1, {", ".join(f"{name} = 1" for name in others)} }}
        parameters = {{ late = 0 }}
        [equations]
        x = "(late*(t > 50) - 1)*x + 5*y"
        y = "(late*(t > 50) - 1)*y - 5*x"
        {chr(10).join(f'{name} = "-{name}"' for name in others)}
    """)
    with pytest.warns(hbvjax.ModelWarning):
        batch = hbvjax.simulate_batch(model, {"late": [0.9, 2]}, [100.0], atol=1e-9)
    assert (batch.status == Status.ACCURACY_LOST).tolist() == [False, True]


def test_a_strain_that_outgrows_its_seed_is_followed(typed):
    seed, _ = quad(lambda t: gamma.pdf(t, 10) * np.exp(200 * (0.5 - t)), 0, 0.5, epsabs=0)
    found = hbvjax.simulate(typed(seeded_by_a_chain(18)), [0.5, 100], solver="explicit")
    assert found.status == Status.SOLVED
    assert found.values["M"][0] == pytest.approx(1e-6 * seed, rel=1e-5)


@pytest.mark.warns("lost_in_noise", "negative_compartment")
def test_growth_that_sets_in_too_suddenly_is_reported(typed):
    model = typed(seeded_by_a_chain(18)).replace(growth=2e4, on=0.002, off=0.03)
    found = hbvjax.simulate(model, [0.03, 100], solver="explicit")
    assert not found.ok and found.status == Status.ACCURACY_LOST
