import math

import numpy as np
import pytest

from hbvjax.expressions.expansion import multiplied_out


def brackets(factor, product):
    """A list is a sum of products, and a number stays whole."""
    return factor if isinstance(factor, list) else []


def value(products):
    return sum(math.prod(value(f) if isinstance(f, list) else f for f in one) for one in products)


def random_sum(random, depth):
    def factor():
        return random_sum(random, depth - 1) if depth and random.random() < 0.5 else draw(-9, 9)

    def draw(low, high):
        return int(random.integers(low, high))

    return [[factor() for _ in range(draw(1, 4))] for _ in range(draw(1, 4))]


def test_terms_and_factors_keep_their_order():
    product = [[["a"], ["b"]], "x", [["c"], ["d", "e"]]]
    expanded = ["".join(one) for one in multiplied_out([product], brackets)]
    assert expanded == ["axc", "axde", "bxc", "bxde"]


@pytest.mark.parametrize("seed", range(10))
def test_the_value_is_kept_with_or_without_a_limit(seed):
    products = random_sum(np.random.default_rng(seed), 2)
    whole, limited = (multiplied_out(products, brackets, most) for most in (math.inf, 5))
    assert value(whole) == value(limited) == value(products)
    assert not any(isinstance(factor, list) for one in whole for factor in one)
    assert len(limited) <= 5 + 2
