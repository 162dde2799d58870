"""incidence(flow_group), against the fall in that group's own compartment."""

import numpy as np
import pytest

import hbvjax

AGES = """
groups = ["5", "0_5", "old"]
infected = ["I"]
compartments = { S = [100, 200, 300], I = [1, 0, 2], R = [0, 0, 0] }
parameters = { beta = [0.001, 0.002, 0.003] }
flows = [
    { from = "S", to = "I", rate = "beta*S*sum(I)", infection = true, name = "cases" },
    { from = "I", to = "R", rate = "0.1*I" },
    { from = "R_old", to = "R_5", rate = "0.1*R_old", name = "moves" },
]
"""


@pytest.mark.parametrize("flow", ["cases", "infections"])
def test_each_group_counts_its_own(typed, flow):
    groups = ("5", "0_5", "old")
    outputs = [text for g in groups for text in (f"S_{g}", f"incidence({flow}_{g})")]
    outputs += ["incidence(moves_old) - incidence(moves)", "incidence(moves_5)"]
    found = hbvjax.simulate(typed(AGES), [0, 3, 6], outputs=outputs).values
    for group in groups:
        fall = -np.diff(found[f"S_{group}"])
        np.testing.assert_allclose(found[f"incidence({flow}_{group})"][1:], fall, 1e-7)
    assert not np.any([found[name] for name in outputs[-2:]])


def test_jumps_count_by_group_too(typed):
    outputs = ["incidence(cases_old) + S_old"]
    found = hbvjax.simulate_stochastic(typed(AGES), [5.0], runs=20, outputs=outputs)
    assert (found.mean[outputs[0]], found.sd[outputs[0]]) == (300, 0)


def test_a_class_has_the_groups_of_its_stratified_names():
    class Decay(hbvjax.Model):
        compartments = hbvjax.stratify("I_c", ["a", "b"])
        initial = {"I_c_a": 1, "I_c_b": 3}

        def flows(self, t, x):
            return [hbvjax.Flow(self.compartments, None, x[self.compartments], "deaths")]

    found = hbvjax.simulate(Decay(), [1.0], outputs="incidence(deaths_b)").values
    assert found["incidence(deaths_b)"] == pytest.approx(3 * (1 - np.exp(-1)))
    with pytest.raises(hbvjax.InputError, match="No flow is named 'deaths_c'"):
        hbvjax.simulate(Decay(), outputs="incidence(deaths_c)")
