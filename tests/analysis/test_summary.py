"""Ordinary models from the literature, against closed forms."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize
from support import EXAMPLES, Contagious, case

import hbvjax
from hbvjax.analysis import verification
from hbvjax.analysis.equilibria.search import problem_for_search
from hbvjax.analysis.summary import is_trustworthy
from hbvjax.analysis.threshold.reproduction import threshold

long = pytest.mark.long


def analysed(model):
    found = hbvjax.analyse(model)
    assert all(finding.passed for finding in found.verification)
    return found


@pytest.mark.parametrize(
    ("name", "r0", "endemic"),
    [
        ("virus_and_cells", 0.5, None),
        ("all_infected", 45**0.5, {"x": 44 / 46.5, "y": 44 / 75}),
        ("death_counter", 0.5 / 0.17, {"S": 800 / 3, "I": 86.27451, "D": np.inf}),
        ("total_as_compartment", 0.5 / 0.12, {"S": 240, "I": 380 / 3, "N": 1000}),
        ("carrier_share", 2.5 * (1 + 0.16 * 0.05 * 4 / 0.039) / 4.014, {}),
        pytest.param(
            "slow_turnover",
            0.4 / 0.20004,
            {"S": 1.4e9 * 0.20004 / 0.4},
            marks=pytest.mark.exhaustive,
        ),
        pytest.param(
            "fourteen_stages",
            100 / 0.02 * (1 - (728 / 728.02) ** 14),
            {},
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_r0_and_the_endemic_state(name, r0, endemic):
    found = analysed(case(name))
    assert found.r0 == pytest.approx(r0, rel=1e-9)
    assert found.disease_free.stable == (r0 < 1) and len(found.endemic) == (r0 > 1)
    for state in found.endemic:
        assert {name: state.state[name] for name in endemic} == pytest.approx(endemic)
        assert state.stable and state.routh_hurwitz.satisfied
    if name == "slow_turnover":
        assert found.checks.bound == pytest.approx(1.4e9) and not found.structure.conserved


def test_hosts_and_vectors_at_any_death_rate():
    model = case("host_and_vector")
    (state,) = analysed(model).endemic
    assert (state.state["Ih"], state.state["Iv"]) == pytest.approx((729.1667, 897.4359))
    for mu in (0.07, 0.13, 1 / 14, 3e-7):
        assert analysed(model.replace(mu=mu)).r0 == pytest.approx((0.45 / mu) ** 0.5, rel=1e-9)


@pytest.mark.warns("no_r0")
def test_imported_cases_have_equilibria_but_no_r0():
    found = analysed(case("imported_cases"))
    assert found.r0 is None and found.disease_free is None and is_trustworthy(found)
    assert [notice.code for notice in found.warnings] == ["no_r0"]
    (state,) = found.endemic
    assert list(state.state.values()) == pytest.approx([224.526, 129.246, 646.229], rel=1e-5)
    assert state.stable


def test_the_state_without_an_immune_response_is_found():
    found = analysed(hbvjax.load(EXAMPLES / "hbv_within_host.toml"))
    without, with_response = found.endemic
    cells = 0.05 * 0.67 / (1e-10 * 200)
    assert (without.state["T"], without.state["Z"], without.stable) == (
        pytest.approx(cells),
        0,
        False,
    )
    assert with_response.state["I"] == pytest.approx(0.05 / 1e-7) and with_response.stable
    *bounds, response = found.checks.bounds.values()
    assert bounds == pytest.approx([1.36e7, 1.36e7 * 200 / 0.67], 1e-5) and response is None


def test_each_infection_has_its_r0_indices_and_invasion_number():
    found = analysed(case("coinfection"))
    first, second = found.reproduction_numbers
    assert (first.infected, second.infected) == (("B",), ("H",))
    assert (first.r0, second.r0) == pytest.approx((2.5, 2))
    assert (first.sensitivity["g"], first.sensitivity["bH"]) == pytest.approx((-0.1 / 0.12, 0))
    assert (second.sensitivity["dH"], second.sensitivity["bH"]) == pytest.approx((-0.8, 1))
    only_b, both, _ = found.endemic
    assert [state.stable for state in found.endemic] == [False, True, False] and not both.invasion

    # H arrives among 40% susceptible and 60% with B, whose force of infection is 0.18.
    new = 0.2 * np.outer([0.4, 1.2 * 0.6], [1, 1])
    transitions = [[0.1 + 1.5 * 0.18, -0.1], [-1.5 * 0.18, 0.27]]
    (invasion,) = only_b.invasion
    assert invasion.infected == ("H", "C")
    assert invasion.r == pytest.approx(np.trace(new @ np.linalg.inv(transitions)))


@long
def test_an_invasion_number_does_not_depend_on_what_is_marked():
    """Here the second infection of a co-infected person is marked as new, and in the case not."""
    model = hbvjax.load(EXAMPLES / "coinfection.toml")
    state = next(one for one in analysed(model).endemic if one.state["H"] == 0)
    new = 0.12 * np.outer([0.5, 1.3 * 0.5], [1, 1])
    transitions = [[0.075 + 1.3 * 0.125, -0.1], [-1.3 * 0.125, 0.225]]
    assert state.invasion[0].r == pytest.approx(np.trace(new @ np.linalg.inv(transitions)))


@long
@pytest.mark.warns("not_isolated")
def test_equally_fit_strains_rest_along_a_line(typed):
    found = hbvjax.analyse(typed("""
        infected = ["A", "B"]
        compartments = { S = 98, A = 1, B = 1 }
        parameters = { a = 0.02, b = 0.02 }
        equations = { S = "A + B - (a*A + b*B)*S", A = "a*S*A - A", B = "b*S*B - B" }
        new_infections = { A = "a*S*A", B = "b*S*B" }
    """))  # fmt: skip
    assert [one.state["S"] for one in found.endemic] == pytest.approx([50] * 3)
    assert "not_isolated" in [notice.code for notice in found.warnings]


@long
@pytest.mark.warns("no_r0", "not_differentiable")
def test_a_rate_without_a_derivative_has_an_endemic_state(typed):
    found = analysed(typed("""
        infected = ["I"]
        compartments = { S = 9, I = 1 }
        equations = { S = "I - S*I^0.5", I = "S*I^0.5 - I" }
        new_infections = { I = "S*I^0.5" }
    """))  # fmt: skip
    expected = optimize.brentq(lambda i: 10 - i - i**0.5, 0, 10)
    assert found.r0 is None and found.disease_free.stable is None
    assert [one.state["I"] for one in found.endemic] == pytest.approx([expected])


@long
def test_each_patch_gets_its_own_infected_back(typed):
    found = analysed(typed("""
        infected = ["I", "J"]
        compartments = { S = 90, I = 10, T = 1e9, J = 0 }
        parameters = { m = 0 }
        new_infections = { I = "0.02*S*I", J = "3e-9*T*J" }
        [equations]
        S = "I - 0.02*S*I + m*(T - S)"
        I = "0.02*S*I - I + m*(J - I)"
        T = "J - 3e-9*T*J + m*(S - T)"
        J = "3e-9*T*J - J + m*(I - J)"
    """))  # fmt: skip
    assert [one.r0 for one in found.reproduction_numbers] == pytest.approx([2, 3])
    assert len(found.endemic) == 3 and not found.other_disease_free


@long
def test_the_dead_in_the_total_leave_no_endemic_state(typed):
    found = analysed(typed("""
        infected = ["I"]
        compartments = { S = 990, I = 10, D = 0 }
        equations = { S = "20 - S*I/total - 0.02*S", I = "S*I/total - 0.5*I", D = "0.5*I" }
        new_infections = { I = "S*I/total" }
    """))  # fmt: skip
    assert found.r0 == pytest.approx(2) and not found.endemic and not found.other_disease_free


@pytest.mark.warns("index_undefined")
def test_an_index_that_does_not_exist_is_named():
    found = hbvjax.analyse(case("virus_and_cells").replace(beta=0))
    assert found.r0 == 0 and np.isnan(found.sensitivity["p"])
    assert "index_undefined" in [notice.code for notice in found.warnings]


def test_each_check_fails_on_a_wrong_answer():
    model = Contagious()
    setting, found = problem_for_search(model), threshold(model)
    stable, saddle = hbvjax.endemic(model)
    assert verification.attracts(setting, "upper", stable).passed
    assert verification.attracts(setting, "lower", saddle).passed is False
    moved = dataclasses.replace(stable, _counts=stable._counts + np.array([1e-7, -1e-7]))
    assert verification.are_equilibria(setting, {"moved": moved}).passed is False
    assert verification.seed_agrees(setting.system, found).passed
    assert verification.seed_agrees(setting.system, found._replace(r0=1.2)).passed is False


@long
@pytest.mark.warns("check_failed")
def test_a_disease_free_state_that_is_never_reached_is_reported(typed):
    """The hosts cycle with their predator, around the state that R0 is taken at."""
    found = hbvjax.analyse(typed("""
        infected = ["I"]
        compartments = { S = 0.6, I = 0, P = 1.3 }
        new_infections = { I = "S*I" }
        [equations]
        S = "S*(1 - S/3) - S*P/(1 + S) - S*I"
        I = "S*I - 0.6*I"
        P = "P*S/(1 + S) - P/3"
    """))  # fmt: skip
    assert found.r0 is None or not is_trustworthy(found)
