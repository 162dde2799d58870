"""The mean of a seasonal rate over one period."""

import sympy

from hbvjax.analysis.period import period_of
from hbvjax.derivation.algebra.notation import NoFormula
from hbvjax.expressions.from_sympy import exact
from hbvjax.model.model import Model
from hbvjax.model.parameters.series import Series
from hbvjax.model.stated import stated_period
from hbvjax.model.symbolic import TIME, on_symbols


def mean_over_period(model: Model, coefficient: sympy.Expr, driver: sympy.Expr) -> sympy.Expr:
    series = [name for name, value in model.parameters.items() if isinstance(value, Series)]
    if driver.has(TIME) or coefficient.has(*map(sympy.Symbol, series)):
        raise NoFormula("A rate changes in time in a way that has no mean in closed form.")
    if not coefficient.has(TIME):
        return coefficient
    stated = stated_period(on_symbols(model))
    period = exact(float(period_of(model)) if stated is None else stated)
    steady, varying = coefficient.as_independent(TIME, as_Add=False)
    whole = sympy.integrate(sympy.expand(varying), (TIME, 0, period), conds="none")
    if whole.has(sympy.Integral):
        raise NoFormula("SymPy found no mean of the rates over the period.")
    return steady * sympy.factor(whole / period)
