"""The mean of each uninfected class over a cycle of pulses, such as yearly vaccination.

Between pulses x' = a - k x, and a pulse takes x to c x + d. With q = exp(-k T), the value just
after a pulse solves x+ = c (a/k + (x+ - a/k) q) + d, and the mean over the period T is
a/k + (x+ - a/k)(1 - q)/(k T).
"""

from collections.abc import Sequence

import sympy

from hbvjax.derivation.algebra.notation import BySymbol, NoFormula
from hbvjax.derivation.context import DerivationContext
from hbvjax.expressions.from_sympy import exact
from hbvjax.model.events import stated_events
from hbvjax.model.quantities import quantity
from hbvjax.model.symbolic import NOT_ARITHMETIC, TIME, on_symbols, symbolic_state

from .rates import Rates

_UNSUITED = (
    "A formula is sought only for one repeating event, where the classes that the infection reads "
    "each follow a linear equation of their own."
)


def _pulse(context: DerivationContext, rates: Rates) -> tuple[sympy.Expr, BySymbol]:
    """Return the time between pulses, and the values that each sets."""

    def symbolic(given: object) -> sympy.Expr:
        if isinstance(given, str) or callable(given):
            given = quantity(context.model, given)(TIME, symbolic_state(context.model))
        return rates.plain(exact(given))

    try:
        (event,) = stated_events(on_symbols(context.model))
        return symbolic(event.every), {sympy.Symbol(n): symbolic(v) for n, v in event.set.items()}
    except NOT_ARITHMETIC:
        raise NoFormula(_UNSUITED) from None


def pulsed_means(
    context: DerivationContext, rates: Rates, occupied: Sequence[sympy.Symbol]
) -> BySymbol:
    """Derive the mean of each class that the infected read. F and V check them."""
    notation, (period, after) = context.notation, _pulse(context, rates)
    empty = {x: sympy.S.Zero for x in rates.everyone if x not in occupied}

    def line(expression: sympy.Expr, x: sympy.Symbol) -> tuple[sympy.Expr, sympy.Expr]:
        expression = expression.xreplace(empty)
        slope, intercept = expression.diff(x), expression.xreplace({x: sympy.S.Zero})
        if slope.has(*rates.everyone) or intercept.has(*rates.everyone):
            raise NoFormula(_UNSUITED)
        return slope, intercept

    read = sympy.Tuple(*map(rates.change, rates.infected)).free_symbols
    means = {}
    for x in (x for x in occupied if x in read):
        slope, inflow = line(rates.change(x), x)
        kept, added = line(after.get(x, x), x)
        if slope == 0:
            raise NoFormula(_UNSUITED)
        level, latex = notation.simplest(-inflow / slope), notation.latex[x.name].strip()
        decay = notation.numbered("qEx", sympy.exp(slope * period))
        first = (notation.hidden(kept) * level * (1 - decay) + added) / (1 - kept * decay)
        first = notation.define(notation.symbol((f"{x.name}_after", f"{latex}^{{+}}")), first)
        mean = level - (level - first) * (1 - decay) / (-slope * period)
        symbol = notation.symbol((f"{x.name}_mean", rf"\overline{{{latex}}}"), is_variable=True)
        means[x] = notation.define(symbol, mean)
    return means
