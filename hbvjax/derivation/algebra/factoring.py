"""Factoring that is quick for polynomials in many symbols, where SymPy's own takes minutes.

Ours are nearly all linear in some symbol x. A factor without x divides every coefficient of x, so
it is among the factors of the shortest. What is left when those are taken out is irreducible.
"""

import functools
from collections.abc import Iterable, Iterator

import sympy
from sympy.polys.rings import PolyElement, PolyRing

_MOST_TERMS_FOR_SYMPY = 8
_MOST_SYMBOLS_FOR_SYMPY = 8


def _generators(expression: sympy.Expr) -> Iterator[sympy.Expr]:
    if expression.is_Add or expression.is_Mul:
        for part in expression.args:
            yield from _generators(part)
    elif expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        yield from _generators(expression.base)
    elif not expression.is_Rational:
        yield expression


def ring_of(expressions: Iterable[sympy.Expr]) -> PolyRing:
    """Make a ring in which each is a polynomial. A function or a root counts as a symbol."""
    generators = {one for expression in expressions for one in _generators(expression)}
    return PolyRing(sorted(generators, key=str), sympy.QQ)


def fraction_of(expression: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    return sympy.fraction(sympy.together(expression))


def without_monomial(polynomial: PolyElement, kept: Iterable[int] = ()) -> PolyElement:
    """Divide by the content, and by each symbol that is in all terms and is not `kept`."""
    if not polynomial:
        return polynomial
    common = list(polynomial.tail_degrees())
    for place in kept:
        common[place] = 0
    plain = polynomial.quo_term((tuple(common), sympy.QQ.one)).primitive()[1]
    return -plain if plain.LC < 0 else plain


def divided_out(polynomial: PolyElement, factor: PolyElement) -> tuple[PolyElement, int]:
    """Return the polynomial without the factor, and how often that went into it."""
    count = 0
    while (
        len(polynomial) > 1 and min(map(int.__sub__, polynomial.degrees(), factor.degrees())) >= 0
    ):
        quotient, remainder = polynomial.div(factor)
        if remainder:
            break
        polynomial, count = quotient, count + 1
    return polynomial, count


def brackets_of(polynomial: PolyElement) -> list[PolyElement]:
    """List a polynomial's factors that have several terms, each as often as it occurs."""
    polynomial = without_monomial(polynomial)
    if len(polynomial) < 2:
        return []
    degrees = {place: degree for place, degree in enumerate(polynomial.degrees()) if degree}
    place = min(degrees, key=degrees.__getitem__)
    coefficients = (polynomial.coeff_wrt(place, n) for n in range(degrees[place] + 1))
    found = []
    for factor in dict.fromkeys(brackets_of(min(filter(None, coefficients), key=len))):
        polynomial, count = divided_out(polynomial, factor)
        found += [factor] * count
    is_small = len(polynomial) <= _MOST_TERMS_FOR_SYMPY and len(degrees) <= _MOST_SYMBOLS_FOR_SYMPY
    if degrees[place] == 1 or not is_small:
        return [*found, without_monomial(polynomial)]
    pairs = sympy.factor_list(polynomial.as_expr())[1]
    return found + [
        without_monomial(polynomial.ring(one)) for one, count in pairs for _ in range(count)
    ]


@functools.lru_cache(maxsize=1024)
def factored(expression: sympy.Expr) -> sympy.Expr:
    """Factor an expression over one denominator, in lowest terms."""
    factors = []
    for factor in sympy.Mul.make_args(sympy.together(expression)):
        base, exponent = factor.as_base_exp()
        if not (base.is_Add and exponent.is_Integer):
            factors.append(factor)
            continue
        ring = ring_of([base])
        rest = ring.from_expr(base)
        for bracket in brackets_of(rest):
            rest = rest.exquo(bracket)
            factors.append(bracket.as_expr() ** exponent)
        factors.append(rest.as_expr() ** exponent)
    return sympy.Mul(*factors)
