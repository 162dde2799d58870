import random
import re

import pytest
import sympy
from support import EXAMPLES

import hbvjax
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.from_sympy import TermOrder, exact
from hbvjax.expressions.printing.latex import LINE, Typesetter
from hbvjax.expressions.printing.text import tree_text
from hbvjax.model.symbolic import symbolic

VALUES = {"a": 0.7, "b": 1.9, "c": 0.31}


def any_text(draw, depth):
    if depth == 0:
        return draw.choice([*VALUES, *VALUES, "2", "0.1", "763", "1e-7", "(-3)"])
    first, second = any_text(draw, depth - 1), any_text(draw, draw.randrange(depth))
    forms = ["{} + {}", "{} - ({})", "({})*({})", "({})/(a + ({})^2)", "-({})", "({})^2"]
    forms += ["exp(-({})^2)", "sqrt(b + ({})^2)", "max({}, {})", "where(a < b, {}, {})"]
    forms += ["(a > c)*({})", "abs({})", "(c^-0.5)*({})"]
    return draw.choice(forms).format(first, second)


@pytest.mark.parametrize("seed", range(4))
def test_what_is_written_has_the_value_of_what_was_read(seed):
    draw = random.Random(seed)
    for _ in range(25):
        given = Expression(any_text(draw, 3))
        value = float(given(0.0, VALUES))
        through_sympy = exact(given(0.0, {name: sympy.Symbol(name) for name in VALUES}))
        for tree in (given.tree, TermOrder().tree(through_sympy)):
            again = float(Expression(tree_text(tree))(0.0, VALUES))
            assert again == pytest.approx(value, rel=1e-9), given.text


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("beta*S*I/N", r"\frac{\beta S I}{N}"),
        ("a - (b - c)", "a - (b - c)"),
        ("a/(b/c)", r"\frac{a}{\frac{b}{c}}"),
        ("(-a)^2*2", r"{(- a)}^{2} \cdot 2"),
        ("1e-10*(t > 5)", "10^{-10} [t > 5]"),
    ],
)
def test_latex_has_the_brackets_that_it_needs(text, latex):
    assert " ".join(Typesetter({})(Expression(text).tree).latex.split()) == latex


def test_a_long_fraction_is_opened_up_to_fit_the_page():
    terms = " + ".join(f"a{i}*b{i}" for i in range(40))
    pieces = Typesetter({}).pieces(Expression(f"c*sqrt({terms})/(d*({terms}))").tree)
    assert max(one.width for one in pieces) <= LINE
    whole = " ".join(one.latex for one in pieces)
    assert len(re.findall("a_", whole)) == 80 and whole.count("(") == whole.count(")")


def test_equations_keep_the_order_and_the_numbers_that_were_typed(typed):
    model = typed("""
        compartments = { S = 762, I = 1 }
        parameters = { z = 1, a = 2, m = 0.1 }
        flows = [
            { from = "S", to = "I", rate = "z*a*(1 + cos(2*pi*t/365))*S*I/763" },
            { from = "I", rate = "z*I" },
            { from = "I", rate = "(m + 0.1*a)*I" },
        ]
    """)
    assert tree_text(symbolic(model).equation("I")) == (
        "z*a*(1 + cos(2*pi*t/365))*S*I/763 - (z + m + 0.1*a)*I"
    )
    as_equations = symbolic(hbvjax.load(EXAMPLES / "hbv_equations.toml"))
    assert tree_text(as_equations.equation("L")) == "λ*S - (σ + μ)*L"


def test_two_names_never_share_a_symbol(typed):
    model = typed("""
        compartments = { y = 1 }
        parameters = { b1 = 1, b_1 = 2, lam = 3, death_rate = 4 }
        equations = { y = "-(b1 + b_1 + lam + death_rate)*y" }
    """)
    assert r"b_{1} + \text{b\_1} + \lambda  + \text{death\_rate}" in model._repr_latex_()
