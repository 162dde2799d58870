import random

import pytest
import sympy

from hbvjax.derivation.algebra.factoring import factored

SYMBOLS = sympy.symbols("a:r")


@pytest.mark.parametrize("seed", range(5))
def test_a_product_that_was_multiplied_out_is_found_again(seed):
    draw = random.Random(seed)
    shuffled = draw.sample(SYMBOLS, len(SYMBOLS))
    first, second, below = (
        own[0] * own[1] - 2 * own[2] * own[3] + own[4] * own[5]
        for own in (shuffled[:6], shuffled[6:12], shuffled[12:])
    )
    whole = sympy.expand(3 * SYMBOLS[0] * first * second * below) / sympy.expand(below**2 * second)
    assert sympy.cancel(factored(whole) - 3 * SYMBOLS[0] * first / below) == 0
    assert sympy.count_ops(factored(whole)) <= sympy.count_ops(3 * SYMBOLS[0] * first / below) + 1
