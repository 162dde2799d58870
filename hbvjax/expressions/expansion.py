"""Multiplying out a product of sums, for syntax trees and SymPy expressions alike."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

Factor = TypeVar("Factor")


def multiplied_out(
    products: Sequence[Sequence[Factor]],
    terms_of: Callable[[Factor, Sequence[Factor]], Sequence[Sequence[Factor]]],
    most: float = math.inf,
) -> list[list[Factor]]:
    """Apply the distributive law to a sum of products, keeping the order of terms and factors.

    A product is a list of factors. `terms_of(factor, product)` gives the products that the factor
    is the sum of, or nothing if it is to stay whole. Expansion stops once there are `most` terms.
    """
    waiting, found = [list(product) for product in products], list[list[Factor]]()
    while waiting:
        product = waiting.pop(0)
        has_room = len(found) + len(waiting) < most
        for place, factor in enumerate(product if has_room else ()):
            if terms := terms_of(factor, product):
                waiting[:0] = [[*product[:place], *term, *product[place + 1 :]] for term in terms]
                break
        else:
            found.append(product)
    return found
