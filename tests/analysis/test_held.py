"""A model held at one time has had the events up to then."""

import jax
import pytest
from support import case, case_path

import hbvjax

SIR = case_path("event_before_at").read_text().partition("[[events]]")[0]


def test_an_earlier_event_counts_and_a_later_one_does_not():
    model = case("event_before_at")
    assert [hbvjax.r0(model.at(t)) for t in (-1, 10, 20, 50)] == pytest.approx([3, 3, 0.75, 0.75])
    with pytest.warns(hbvjax.ModelWarning, match="events up to then, which leave beta = 0.15"):
        assert hbvjax.analyse(model.at(50)).r0 == pytest.approx(0.75)


@pytest.mark.long
def test_repeats_compound_and_the_result_has_derivatives(typed):
    model = typed(SIR + '[[events]]\nat = 5\nevery = 10\nset = { beta = "0.5*beta" }')
    value, slope = jax.value_and_grad(lambda b: hbvjax.r0(model.replace(beta=b).at(30)))(0.6)
    assert (value, slope) == pytest.approx((3 / 8, 5 / 8))


@pytest.mark.long
def test_an_event_that_the_state_triggers_counts_once_it_has_fired(typed):
    model = typed(SIR + '[[events]]\nwhen = "I > 100"\nset = { gamma = 0.4 }')
    assert [hbvjax.r0(model.at(t)) for t in (2, 30)] == pytest.approx([3, 1.5])


def test_pulses_lower_the_r0_of_a_closed_population(typed):
    pulse = '[[events]]\nat = [20, 40, 60]\nset = { S = "0.5*S", R = "R + 0.5*S" }'
    held = typed(SIR + pulse).at(50)
    assert held.initial_state == pytest.approx({"S": 240, "I": 10, "R": 750})
    assert hbvjax.r0(held) == pytest.approx(3 / 4)


@pytest.mark.parametrize(
    "event", ['when = "I > 50"\nset = { S = 0 }', 'at = 1\nevery = 1\nset = { S = "S - 100" }']
)
def test_a_change_to_compartments_that_cannot_be_carried_over_is_named(typed, event):
    with pytest.warns(hbvjax.ModelWarning, match="leaves out what the event 'cull' did"):
        held = typed(f'{SIR}[[events]]\nname = "cull"\n{event}').at(50)
    assert held.initial_state == pytest.approx({"S": 990, "I": 10, "R": 0})
