"""Compartments that turn negative: in the model's solution, or at its disease-free state."""

import numpy as np
import pytest
from support import case, case_path

import hbvjax
from hbvjax.analysis.positivity import unproved
from hbvjax.structure.derived import structure_of
from hbvjax.structure.signs import Enclosure, Interval
from hbvjax.structure.table import Evaluator

WARD = """
    end = 50
    compartments = {{ I = 10, H = 0 }}
    parameters = {{ h = 0.1, a = 0.5, c = 2, s = {{ times = [0, 9], values = [1, {late}] }} }}
    equations = {{ I = "-h*I", H = "{rate}" }}
"""


def positivity(model):
    return [one for one in hbvjax.check_model(model).findings if one.check == "positivity"]


@pytest.mark.parametrize(
    ("rate", "late", "is_proved"),
    [
        ("h*I*(1 + a*cos(t)) - c*H", 1, True),
        ("h*I*(1 + c*cos(t)) - c*H", 1, False),
        ("I*(1 - exp(-a*I)) - min(c, 5*H)", 1, True),
        ("h*I - c*H/(a + H) - c*(H > 0)", 1, True),
        ("(1 - a)*I/(I + H) - H^a", 1, True),
        ("(1 - c)*I", 1, False),
        ("s*I", 0.2, True),
        ("s*I", -0.2, False),
        ("h*I - c*(50 < I < 100)", 1, False),
    ],
)
def test_the_terms_prove_only_what_is_true(typed, rate, late, is_proved):
    assert unproved(typed(WARD.format(rate=rate, late=late))).tolist() == [False, not is_proved]


def test_an_enclosure_holds_the_values_at_random_points(typed):
    random = np.random.default_rng(0)
    parts = ["x", "y", "exp(-x)", "(x - y)^2", "min(x, y)", "abs(y)", "(x > y)", "1/(3 + x)", "y^3"]
    parts += ["sin(x)", "log(3 + y)", "tanh(x*y)", "max(x - 1, 0)", "floor(y)", "1/(y - 4)"]
    rates = {
        f"z{i}": " - ".join("*".join(random.choice(parts, 2)) for _ in range(3)) for i in range(30)
    }
    names = ", ".join(f"{name} = 0" for name in ("x", "y", *rates))
    listed = ", ".join(f'{name} = "{rate}"' for name, rate in (rates | {"x": 0, "y": 0}).items())
    equations = structure_of(typed(f"compartments = {{ {names} }}\nequations = {{ {listed} }}"))
    for name in rates:
        ends = {one: np.sort(random.uniform(-2, 2, 2)) for one in "xy"}
        low, high = Enclosure({n: Interval(*e.tolist()) for n, e in ends.items()})(
            equations.equations[name]
        )
        points = {one: random.uniform(*own, 200) for one, own in ends.items()}
        values = Evaluator(points)(equations.equations[name])
        assert low - 1e-12 <= np.min(values) and np.max(values) <= high + 1e-12, rates[name]


def test_a_proof_needs_no_samples():
    (finding,) = positivity(case("host_and_vector"))
    assert finding.passed and "by its terms" in finding.message


def test_a_drain_that_only_the_solution_meets_is_found():
    (finding,) = positivity(case("drains_in_a_region"))
    assert finding.passed is False and finding.message.startswith("H can fall below zero")
    assert "falls to -25.5" in finding.message


def test_the_fall_is_given_for_a_group_whose_name_has_a_space(typed):
    model = typed("""
        groups = ["north east", "south"]
        end = 5
        compartments = { H = [1, 1] }
        parameters = { drain = [2, 0] }
        flows = [{ from = "H", rate = "drain" }]
    """)
    (finding,) = positivity(model)
    assert "H_north east turns negative" in finding.message and "falls to -9" in finding.message


@pytest.mark.long
@pytest.mark.parametrize(
    ("rate", "more", "passed"),
    [
        ("h*I - c*(30 < t < 31)", "", False),  # though H has enough by then
        ("s*I", "", False),
        ("h*I", '[[events]]\nat = 1\nset = { H = "H - 5" }', False),
        ("h*I + I*(sin(I)^2 - sin(I)^4)", "", True),
    ],
)
def test_what_is_not_proved_is_tried_along_the_solution(typed, rate, more, passed):
    (finding,) = positivity(typed(WARD.format(rate=rate, late=-0.2) + more))
    assert finding.passed is passed and "H" in finding.message
    assert ("not proof" in finding.message) is passed


CAMPAIGN = case_path("negative_disease_free").read_text()
STEADY = CAMPAIGN.replace("period = 365", "").replace("doses*(100 < mod(t, 365) < 130)", "doses")


@pytest.mark.parametrize(
    "text",
    [
        STEADY.replace("doses = 50", "doses = 15"),
        pytest.param(STEADY.replace("doses = 50", "doses = 10.001"), id="barely"),
        pytest.param(STEADY + "[disease_free]\nS = -4000\nV = 5000", marks=pytest.mark.long),
        pytest.param(CAMPAIGN, marks=pytest.mark.long),
        pytest.param(
            CAMPAIGN.replace("100 <", "330 <").replace("130", "360"), marks=pytest.mark.exhaustive
        ),
        pytest.param(
            STEADY.replace("doses = 50", "doses = 0")
            + '[[events]]\nat = 9\nevery = 365\nset = { S = "S - 1200", V = "V + 1200" }',
            marks=pytest.mark.exhaustive,
        ),
    ],
    ids=["steady", "barely", "stated", "campaign", "negative at the start", "pulse"],
)
def test_a_negative_disease_free_state_or_cycle_is_named(typed, text):
    with pytest.raises(hbvjax.ComputationError, match=r"is negative.* It happens to S\."):
        hbvjax.r0(typed(text))


def test_doses_that_the_susceptible_can_meet_leave_an_r0(typed):
    model = typed(STEADY.replace("doses = 50", "doses = 15"))
    assert hbvjax.r0(model.replace(doses=4)) == pytest.approx(0.0003 * 600 / 0.11)
