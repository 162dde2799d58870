"""Several sums of terms as numbers: a matrix of coefficients times a vector of drivers.

A driver is the part of a term that reads the state, such as S*I/N. Its coefficient holds the
parameters. Coefficients that cancel at the parameters' values are made exactly zero, so a total
that is conserved stays so, and a slow rate beside a fast one is not lost in rounding.
"""

import functools
import itertools
import operator
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hbvjax.common.arrays import AnyArray
from hbvjax.expressions.arithmetic import Number, power

from .terms import ROUNDING, Elementwise, Factor, Function, Product, Terms, split

_MOST_TRACED_TERMS = 64
_NEARLY_ZERO = 1e-100  # stands for an empty denominator, so that 0/0 is 0


class Coefficients(NamedTuple):
    """Each driver's coefficient in each row: `net` with signs, `gross` in absolute value."""

    net: Float[AnyArray, "rows drivers"]
    gross: Float[AnyArray, "rows drivers"]


def _raised(base: Number, exponent: float, library: ModuleType) -> Number:
    if exponent == 1:
        return base
    if exponent < 0:
        base = library.where(base == 0, _NEARLY_ZERO, base)
    with np.errstate(all="ignore"):
        return np.power(base, exponent) if library is np else power(base, exponent)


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
        return _raised(self._factor(factor), exponent, self._library)

    def _factor(self, factor: Factor) -> Number:
        if factor.function is None:
            return self._values[factor.key]
        if factor not in self._known:
            arguments = [self(argument) for argument in factor.arguments]
            with np.errstate(all="ignore"):
                self._known[factor] = factor.function(self._library, arguments)
        return self._known[factor]


class _Products:
    """Evaluates many products at once, by indexing one vector of their distinct factors.

    Where their functions have long arguments, those are the rows of a table of their own, and each
    function is applied to all of its rows at once. Term by term, that would take minutes to trace.
    """

    def __init__(self, products: Sequence[Product], first: Sequence[str] = ()):
        plain = [(Factor(name, frozenset([name])), 1.0) for name in first]
        pairs = list(dict.fromkeys([*plain, *(pair for one in products for pair in one)]))
        calls = [pair for pair in pairs if isinstance(pair[0].function, Elementwise)]
        arguments = [one for factor, _ in calls for one in factor.arguments]
        is_long = first and sum(len(one.coefficients) for one in arguments) > _MOST_TRACED_TERMS
        self._inner = RateTable(arguments, first) if is_long else None
        self._calls: dict[tuple[Function, float], list[list[int]]] = {}
        grouped: dict[tuple[Function, float], list[tuple[Factor, float]]] = {}
        rows = itertools.count()
        for factor, exponent in calls if is_long else ():
            kind = cast(Function, factor.function), exponent
            self._calls.setdefault(kind, []).append([next(rows) for _ in factor.arguments])
            grouped.setdefault(kind, []).append((factor, exponent))
        together = dict.fromkeys(pair for own in grouped.values() for pair in own)
        self._others = [pair for pair in pairs[len(plain) :] if pair not in together]
        place = {pair: index for index, pair in enumerate([*plain, *together, *self._others])}
        width = max(map(len, products), default=0) or 1
        picks = [
            [place[pair] for pair in one] + [len(pairs)] * (width - len(one)) for one in products
        ]
        self._picks = np.array(picks, int).reshape(len(products), width)
        read = frozenset().union(*(factor.reads for factor, _ in self._others))
        self._read = {name: index for index, name in enumerate(first) if name in read}

    def __call__(
        self, first: AnyArray, values: Mapping[str, Number], library: ModuleType
    ) -> AnyArray:
        columns = library.unstack(first, axis=-1) if self._read else ()
        state = {name: columns[index] for name, index in self._read.items()}
        evaluate = Evaluator({**values, **state}, library)
        rest = [evaluate.raised(*pair) for pair in self._others]
        rest = [library.broadcast_to(value, first.shape[:-1]) for value in [*rest, 1.0]]
        with np.errstate(all="ignore"):
            called = self._called(first, values, library)
            factors = library.concatenate([first, *called, library.stack(rest, axis=-1)], axis=-1)
            return functools.reduce(operator.mul, (factors[..., at] for at in self._picks.T))

    def _called(
        self, y: AnyArray, values: Mapping[str, Number], library: ModuleType
    ) -> list[AnyArray]:
        if self._inner is None:
            return []
        arguments, _ = self._inner.net_and_gross(values, y, library)
        return [
            _raised(
                function(library, [arguments[..., at] for at in np.transpose(rows)]), p, library
            )
            for (function, p), rows in self._calls.items()
        ]


class RateTable:
    def __init__(self, rows: Sequence[Terms], compartments: Sequence[str]):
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

    @functools.cached_property
    def cells(self) -> tuple[np.ndarray, ...]:
        """The row and the column of each coefficient that may not be zero."""
        return np.unravel_index(np.unique(self._cells), self._shape)

    def coefficients(self, values: Mapping[str, Number], library: ModuleType = np) -> Coefficients:
        sizes = self._numbers * self._fixed(np.zeros(0), values, library)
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
        return self._drivers(y, values, library)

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
