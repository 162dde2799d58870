import math
import random

import numpy as np
import pytest

from hbvjax import InputError
from hbvjax.expressions.expression import Expression
from hbvjax.expressions.spelling import respelled

NAMES = {"a": 1.5, "β": 0.25, "lambda": 2.0, "I": 3.0, "S1": 4.0}


def value(text):
    expression = Expression(text)
    expression.require_names(NAMES)
    return float(expression(7.0, {name: np.float64(v) for name, v in NAMES.items()}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-2^2", -4),
        ("mod(-t, 3) + 10*floor(a) + 100*ceil(a)", 212),
        ("sign(a - I) + 10*heaviside(I - a) + 100*heaviside(-a)", 9),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8/2/2 - 1 - 1", 0),
        ("β·I × a − 1e−1", 1.025),
        ("lambda*[I + t]", 20),
        ("I² + S₁", 13),
        ("where(1 < t <= 7, min(a, I, 9), 0)", 1.5),
        ("(I > 2) + (I > 2)", 2),
        ("cos(pi)", -1),
        ("cos(π) + S_{1}", 3),
        ("e^{-a} * e^a + ln(exp(2)) + log10(1000)", 6),
        ("(I - 3)/(I - 3)", 0),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2S1", r"Write 2\*S1"),
        ("β I", r"Write β\*I"),
        ("βI", "put \\* between"),
        ("lamda", "Did you mean 'lambda'"),
        ("a(I + 1)", r"a\*\(...\)"),
        ("(a + I", "never closed"),
        ("I(t/2)", "not a function"),
        ("e*I", "Unknown name 'e'"),
        ("aa + II", "(?s)name 'aa'.*name 'II'"),
        ("a + ", "ends where"),
        ("0,5", "with a point"),
        ("exp(a, I)", "takes 1"),
        ("9^9^9^9", "too large"),
        ("__import__('os')", "not a function"),
        ("a.real", "not allowed"),
        ("(" * 500 + "a" + ")" * 500, "Nested more than"),
        ("-" * 5000 + "a", "Nested more than"),
        ("a+" * 20_000 + "a", "limit is 20,000"),
    ],
    ids=lambda text: text[:20],
)
def test_errors_teach(text, message):
    with pytest.raises(InputError, match=message):
        value(text)


def test_a_greek_name_can_be_spelled_out_where_that_is_unambiguous():
    known = ["β", "γ_1", "mu", "μ", "Λ", "δ1", "δ_1", "a_1"]
    assert respelled("beta*gamma1 + Lambda - mu", known) == "β*γ_1 + Λ - mu"
    assert respelled("lambda + delta1 + a1", known) == "lambda + delta1 + a1"


def test_an_error_points_at_the_place():
    with pytest.raises(InputError) as caught:
        value("a + bogus")
    assert str(caught.value).splitlines()[1:] == ["    a + bogus", "        ^ character 5"]


def test_a_long_sum_is_not_deep():
    assert value("+".join(["a"] * 5000)) == 7500


@pytest.mark.filterwarnings("ignore::SyntaxWarning")
def test_random_text_gives_the_right_value_or_a_clear_error():
    """Python's own grammar, on tokens that mean the same in both, is the oracle."""
    generator, agreed = random.Random(0), 0
    operands, operators = (
        ["a", "I", "2.0", "0.5", "exp(a)", "(a - I)", "-a"],
        ["+", "-", "*", "/", "**", "-", "*"],
    )
    for _ in range(3000):
        tokens = [generator.choice(operators if i % 2 else operands) for i in range(7)]
        tokens[2:5] = generator.choice([tokens[2:5], ["(", *tokens[2:5], ")"]])
        if generator.random() < 0.5:
            tokens[generator.randrange(7)] = generator.choice(["(", ")", "*", "a", "", "$", "zz"])
        text = " ".join(tokens)
        try:
            expected = eval(text, {**NAMES, "exp": math.exp})
        except (ArithmeticError, TypeError):
            continue
        except (SyntaxError, NameError):
            with pytest.raises(InputError):
                value(text)
            continue
        if isinstance(expected, float) and abs(expected) < 1e100:
            assert value(text) == pytest.approx(expected, rel=1e-9, abs=1e-12), text
            agreed += 1
    assert agreed > 1000
