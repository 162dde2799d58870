from support import Contagious

import hbvjax
from hbvjax import Flow


def test_a_negative_flow_at_the_disease_free_state_is_found():
    class Odd(Contagious):
        def flows(self, t, x):
            return [
                *super().flows(t, x),
                Flow(None, "S", x.S - 2, "odd"),
                Flow(None, "S", 4 - 3 * x.S),
            ]

    failed = [one.message for one in hbvjax.check_model(Odd()).findings if not one.passed]
    assert failed == ["Negative at the disease-free state: odd."]
