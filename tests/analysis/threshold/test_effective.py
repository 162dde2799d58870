import numpy as np
import pytest
from support import SIR, case, sir_by_scipy

import hbvjax


def test_in_sir_it_is_r0_times_the_susceptible_share():
    times = np.linspace(0, 60, 7)
    found = hbvjax.effective_reproduction(SIR(), times)
    np.testing.assert_allclose(found.rt, 2 * sir_by_scipy(times)[0] / 1000, rtol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["coinfection", "all_infected", "immune_free_state"])
def test_every_infection_has_one_at_an_endemic_state(name):
    model = case(name)
    state = next(one for one in hbvjax.endemic(model) if one.stable)
    found = hbvjax.effective_reproduction(model.replace(**state.state), [0])
    assert [one.rt[0] for one in found.infections] == pytest.approx([1] * (1 + (name[0] == "c")))


@pytest.mark.long
def test_it_follows_a_schedule_and_any_form_of_incidence(typed):
    model = typed("""
        infected = ["I"]
        compartments = { S = 100, I = 20 }
        parameters = { b = { times = [0, 1], values = [0.02, 0.005] } }
        flows = [
            { from = "S", to = "I", rate = "S*(1 - exp(-b*I))", infection = true },
            { from = "I", rate = "I/2" },
        ]
    """)
    path = hbvjax.simulate(model, [0.5, 2]).values
    expected = 2 * path["S"] * -np.expm1(-np.array([0.02, 0.005]) * path["I"]) / path["I"]
    np.testing.assert_allclose(hbvjax.effective_reproduction(model, [0.5, 2]).rt, expected)
