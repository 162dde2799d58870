"""Several sums of terms as numbers: a matrix of coefficients times a vector of drivers.

A driver is the part of a term that reads the state, such as S*I/N. Its coefficient holds the
parameters. Coefficients that cancel at the parameters' values are made exactly zero, so a total
that is conserved stays so, and a slow rate beside a fast one is not lost in rounding.
"""

import functools
import operator
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.arrays import AnyArray
from hbvjax.expressions.arithmetic import Number, power

from .terms import ROUNDING, Factor, Product, Terms, split

_NEARLY_ZERO = 1e-100  # stands for an empty denominator, so that 0/0 is 0


class Coefficients(NamedTuple):
    """Each driver's coefficient in each row: `net` with signs, `gross` in absolute value."""

    net: Float[AnyArray, "rows drivers"]
    gross: Float[AnyArray, "rows drivers"]


class Evaluator:
    """Evaluates terms at given values of their names, which may be arrays that broadcast."""

    def __init__(self, values: Mapping[str, Number], library: ModuleType = np):
        self._values = values
        self._library = library
        self._known: dict[Factor, Number] = {}

    def __call__(self, terms: Terms) -> Number:
        return sum((value * self.product(one) for one, value in terms.items()), 0.0)

    def product(self, product: Product) -> Number:
        with np.errstate(all="ignore"):
            return functools.reduce(operator.mul, (self.raised(*pair) for pair in product), 1.0)

    def raised(self, factor: Factor, exponent: float) -> Number:
        base = self._factor(factor)
        if exponent == 1:
            return base
        if exponent < 0:
            base = self._library.where(base == 0, _NEARLY_ZERO, base)
        with np.errstate(all="ignore"):
            return np.power(base, exponent) if self._library is np else power(base, exponent)

    def _factor(self, factor: Factor) -> Number:
        if factor.function is None:
            return self._values[factor.key]
        if factor not in self._known:
            arguments = [self(argument) for argument in factor.arguments]
            with np.errstate(all="ignore"):
                self._known[factor] = factor.function(self._library, arguments)
        return self._known[factor]


class _Products:
    """Evaluates many products at once, by indexing one vector of their distinct factors."""

    def __init__(self, products: Sequence[Product], first: Sequence[str] = ()):
        plain = [(Factor(name, frozenset([name])), 1.0) for name in first]
        pairs = list(dict.fromkeys([*plain, *(pair for one in products for pair in one)]))
        self._others = pairs[len(plain) :]
        place = {pair: index for index, pair in enumerate(pairs)}
        width = max(map(len, products), default=0) or 1
        rows = [
            [place[pair] for pair in one] + [len(pairs)] * (width - len(one)) for one in products
        ]
        self._picks = np.array(rows, int).reshape(len(products), width)

    def __call__(self, first: AnyArray, evaluate: Evaluator, library: ModuleType) -> AnyArray:
        rest = [evaluate.raised(*pair) for pair in self._others]
        rest = [library.broadcast_to(value, first.shape[:-1]) for value in [*rest, 1.0]]
        factors = library.concatenate([first, library.stack(rest, axis=-1)], axis=-1)
        with np.errstate(all="ignore"):
            return functools.reduce(operator.mul, (factors[..., at] for at in self._picks.T))


class RateTable:
    def __init__(self, rows: Sequence[Terms], compartments: Sequence[str]):
        self._compartments = compartments
        state = frozenset(compartments)
        terms = [
            (row, *split(product, state), number)
            for row, sum_ in enumerate(rows)
            for product, number in sum_.items()
        ]
        self.products = list(dict.fromkeys(driver for _, driver, _, _ in terms))
        column = {driver: index for index, driver in enumerate(self.products)}
        self._shape = (len(rows), len(column))
        self._cells = np.array([row * len(column) + column[d] for row, d, _, _ in terms], int)
        self._numbers = np.array([number for *_, number in terms])
        self._fixed = _Products([fixed for _, _, fixed, _ in terms])
        self._drivers = _Products(self.products, compartments)

    def coefficients(self, values: Mapping[str, Number], library: ModuleType = np) -> Coefficients:
        sizes = self._numbers * self._fixed(np.zeros(0), Evaluator(values, library), library)
        cells = self._shape[0] * self._shape[1]
        if library is np:
            net, gross = (np.bincount(self._cells, w, cells) for w in (sizes, np.abs(sizes)))
            kept = np.where(np.abs(net) <= ROUNDING * gross, 0.0, net)
            return Coefficients(kept.reshape(self._shape), gross.reshape(self._shape))
        signed, unsigned = (
            jnp.zeros(cells).at[self._cells].add(part).reshape(self._shape)
            for part in (sizes, jax.lax.stop_gradient(jnp.abs(sizes)))
        )
        return Coefficients(zeroed(signed, jnp.abs(signed) <= ROUNDING * unsigned), unsigned)

    def drivers(
        self,
        values: Mapping[str, Number],
        y: Float[AnyArray, "*batch state"],
        library: ModuleType = np,
    ) -> Float[AnyArray, "*batch drivers"]:
        state = dict(zip(self._compartments, library.unstack(y, axis=-1), strict=True))
        return self._drivers(y, Evaluator({**values, **state}, library), library)

    def net_and_gross(
        self,
        values: Mapping[str, Number],
        y: Float[AnyArray, "*batch state"],
        library: ModuleType = np,
    ) -> tuple[Float[AnyArray, "*batch rows"], Float[AnyArray, "*batch rows"]]:
        """Return each row's value, and the summed sizes of its terms, which set its precision."""
        coefficients, drivers = self.coefficients(values, library), self.drivers(values, y, library)
        with np.errstate(all="ignore"):
            return drivers @ coefficients.net.T, library.abs(drivers) @ coefficients.gross.T


def zeroed(array: Array, where: Array) -> Array:
    """Set an array to zero in these places, but keep its derivative there."""
    return array - jax.lax.stop_gradient(jnp.where(where, array, 0.0))
