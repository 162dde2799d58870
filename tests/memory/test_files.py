import numpy as np
import pytest
from oracles import by_steps, delayed_decay
from scipy.integrate import quad
from scipy.stats import gamma
from support import case

import hbvjax
from hbvjax import InputError, simulate
from hbvjax.expressions.parser import parse
from hbvjax.expressions.printing.text import tree_text

exhaustive = pytest.mark.exhaustive
DECAY = (
    'compartments = { y = 2, z = 1 }\nparameters = { a = 0.3, tau = 1.1 }\n[equations]\nz = "0"\n'
)


@pytest.mark.parametrize(
    "text", ["I(t - tau)", "I(t - a - 2*b)*S", "delay(S*I, a + b)", "I(t + 2)"]
)
def test_a_delay_prints_as_it_was_typed(text):
    assert tree_text(parse(text)) == text


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ('y = "-y(t + 2)"', r"in y\(t \+ 2\) is -2"),
        ('y = "-y(t - z)"', r"in y\(t - z\) depends on the state"),
        ('y = "-y(t - t/2)"', "depends on the time"),
        ('y = "-a(t - 5)"', r"For a product, write a\*"),
        ('y = "-w(t - 5)"', "Unknown name 'w'"),
        ('y = "-y(t - 1)"\n[history]\nw = 1', "history.w"),
        ('y = "-y(t - 1)"\n[history]\ny = "z"', "may use parameters only"),
        ('y = "-y"\n[history]\ny = 1', "no delay that would read it"),
        ('y = "-y(t - 1)"\n[fractional]\norder = 0.5', "but not both"),
        ('y = "-y"\n[fractional]\norder = 1.5', "at most 1"),
        ('y = "-y"\n[fractional]\norder = "alpha"', "Unknown parameter 'alpha'"),
        ('y = "-y"\n[fractional]\norder = { y = 0.5 }', "order is missing for: z"),
        ('y = "-y"\n[fractional]\norder = 0.5\nkind = "kaputo"', "caputo"),
        ('y = "-y"\n[fractional]\norder = 0.5\nraised = ["b"]', "Unknown parameter 'b'"),
        ('y = "-w"\n[gamma_delays]\nw = { of = "y", mean = 1, shape = 2.5 }', "whole number"),
        ('y = "-w"\n[gamma_delays]\nw = { of = "y", mean = "z", shape = 2 }', "parameters only"),
        ('y = "-z"\n[gamma_delays]\nz = { of = "y", mean = 1, shape = 2 }', "'z' is taken"),
    ],
)
def test_mistakes_are_named(typed, rest, message):
    with pytest.raises(InputError, match=message):
        typed(DECAY + rest)


def test_an_event_that_reads_the_past_is_refused(typed):
    model = typed(DECAY + 'y = "-y"\n[[events]]\nwhen = "y(t - 1) < 1"\nset = { z = 0 }')
    with pytest.raises(InputError, match="An event cannot read the past"):
        simulate(model)


def test_the_equations_are_typeset_with_their_delays_and_derivatives():
    assert r"V (t - \tau" in case("eclipse")._repr_latex_()
    assert r"{}^{\mathrm{ABC}}D_{t}^{\alpha" in case("atangana_baleanu")._repr_latex_()


def test_a_gamma_delay_is_the_convolution_with_its_density(typed):
    model = typed("""
        compartments = { x = 1 }
        parameters = { tau = 3, m = 0.1 }
        flows = [{ from = "x", rate = "x/2" }]
        history = { x = "exp(t/4)" }
        gamma_delays = { late = { of = "2*x", mean = "tau", shape = 4, loss = "m" } }
    """)

    def weighted(age, t):
        x = np.exp((t - age) * (0.25 if age > t else -0.5))
        return 2 * x * gamma(4, scale=0.75).pdf(age) * np.exp(-0.1 * age)

    found = simulate(model, [0, 2, 6], outputs=["late", "total", "x"]).values
    exact = [quad(weighted, 0, 80, (t,), points=[t])[0] for t in (0, 2, 6)]
    np.testing.assert_allclose(found["late"], exact, rtol=1e-7)
    np.testing.assert_array_equal(found["total"], found["x"])


@exhaustive
@pytest.mark.parametrize("groups", ["", 'groups = ["a", "b"]'])
def test_r0_with_a_gamma_delay(typed, groups):
    start = "[2e7, 2e7]" if groups else "2e7"
    model = typed(f"""
        {groups}
        infected = ["I", "V"]
        compartments = {{ T = {start}, I = 0, V = 1e4 }}
        parameters = {{ beta = 2e-10, m = 0.05, tau = 2.5 }}
        equations = {{ T = "2e5 - T/100 - beta*T*V", I = "ripe - 0.06*I", V = "50*I - 0.7*V" }}
        new_infections = {{ I = "ripe" }}
        gamma_delays = {{ ripe = {{ of = "beta*T*V", mean = "tau", shape = 3, loss = "m" }} }}
    """)
    found = hbvjax.analyse(model)
    assert found.r0 == pytest.approx(0.2 / 0.042 / (1 + 0.125 / 3) ** 3)
    assert found.endemic[0].stable


@pytest.mark.parametrize("order", ['"alpha"', pytest.param('{ y = "alpha" }', marks=exhaustive)])
def test_raised_rates_make_the_unit_of_time_irrelevant(typed, order):
    model = typed(f"""
        compartments = {{ y = 2 }}
        parameters = {{ k = 0.5, alpha = 0.7 }}
        equations = {{ y = "-k*y" }}
        fractional = {{ order = {order}, raised = ["k"] }}
    """)
    in_weeks, in_days = simulate(model, [3]), simulate(model.replace(k=0.5 / 7), [21])
    assert in_weeks.values["y"][0] == pytest.approx(in_days.values["y"][0], rel=1e-7)
    assert not in_weeks.warnings


@exhaustive
@pytest.mark.parametrize("term", ["y(t - tau)", "delay(y, tau)"])
def test_plain_equations_with_a_delay_go_to_sbml_and_back(tmp_path, term):
    (tmp_path / "a.txt").write_text(f"dy/dt = -a*{term}\na = 0.2\ntau = 1.1\ny(0) = 2\n")
    hbvjax.convert(tmp_path / "a.txt", tmp_path / "a.xml")
    hbvjax.convert(tmp_path / "a.xml", tmp_path / "a.toml")
    for name in ("a.txt", "a.xml", "a.toml"):
        found = simulate(hbvjax.load(tmp_path / name), [4]).values["y"][0]
        assert found == pytest.approx(delayed_decay(4, 0.2, 1.1, 2, 2), rel=1e-8)


@exhaustive
def test_groups_with_a_delayed_force_of_infection(typed):
    model = typed("""
        groups = ["young", "old"]
        infected = ["I"]
        compartments = { S = [0.5, 0.49], I = [0.01, 0] }
        parameters = { C = [[1, 0.3], [0.3, 0.6]], tau = 2 }
        definitions = { new = "S*(C @ I)" }
        flows = [
            { from = "S", rate = "new" },
            { to = "I", rate = "new(t - tau)", infection = true },
            { from = "I", rate = "I/5" },
        ]
    """)
    contacts, start = np.array([[1, 0.3], [0.3, 0.6]]), [0.5, 0.49, 0.01, 0]

    def rates(t, y, z):
        return [*(-y[:2] * (contacts @ y[2:])), *(z[:2] * (contacts @ z[2:]) - y[2:] / 5)]

    found = simulate(model, [30]).values
    exact = by_steps(rates, start, start, [2], [30])[0]
    np.testing.assert_allclose([found[n][0] for n in model.compartments], exact, rtol=1e-7)
    assert r"(t - \tau" in model._repr_latex_()
