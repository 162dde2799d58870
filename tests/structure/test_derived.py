import jax.numpy as jnp
import numpy as np
import pytest
from benchmarks.groups import AgeStructured
from support import EXAMPLES, SIR, case

import hbvjax
from hbvjax import Flow, Infection, InputError
from hbvjax.analysis.structure_summary import structure_summary, structure_warnings
from hbvjax.structure.derived import structure_of
from hbvjax.structure.tracing import symbol_values


def populations(model):
    return [one.compartments for one in structure_of(model).populations]


def test_transfers_are_found_in_equations():
    inner = set(structure_summary(hbvjax.load(EXAMPLES / "hbv_equations.toml")).transfers)
    assert inner >= {("S", "L"), ("L", "A"), ("A", "C"), ("A", "R"), ("C", "R")}
    assert not inner & {("L", "S"), ("R", "A"), ("C", "A"), ("R", "C")}


class Odd(hbvjax.Model):
    """It calls what no table of functions has, and picks compartments out of order."""

    compartments = ("a", "b", "c")
    initial = {"a": 1}
    k: float = 0.7

    def flows(self, t, x):
        both = x[("c", "a")]
        return [
            Flow("a", "b", jnp.interp(x.a, jnp.array([0.0, 1, 3]), jnp.array([0.0, 2, 3]))),
            Flow(("c", "a"), None, self.k * both * jnp.cumsum(both)[::-1] ** self.k),
            Flow(None, "c", jnp.where(x.b > 1, jnp.arctan(x.b), 0.0) * jnp.cos(t)),
            Flow("b", None, hbvjax.ratio(x.b, x.total) * jnp.zeros(2).at[1].set(x.a).sum()),
        ]


@pytest.mark.parametrize("model", [Odd(), AgeStructured(), *map(hbvjax.load, hbvjax.model_names())])
def test_the_terms_add_up_to_the_models_own_rates(model):
    size = len(model.compartments)
    for y in np.random.default_rng(0).uniform(0.1, 2, (3, size)):
        net, _ = structure_of(model).table.net_and_gross(symbol_values(model, 0.3), y)
        np.testing.assert_allclose(net[:size], hbvjax.derivative(model, 0.3, y), rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("virus_and_cells", [("T", "I"), ("V",)]),
        ("host_and_vector", [("Sh", "Ih"), ("Sv", "Iv")]),
        ("immune_free_state", [("x", "y"), ("v",), ("z",)]),
        ("branch_near_extinction", [("x", "y"), ("v",)]),
        ("carrier_share", [("S", "A", "C")]),
    ],
)
def test_populations(name, expected):
    assert populations(case(name)) == expected


def within_host(typed, virions, extra="", burst=1000):
    return typed(f"""
        infected = ["I", "V"]
        compartments = {{ T = 1e6, I = 0, V = 1e5 }}
        parameters = {{ b = 1e-8, d = 0.5, N = {burst}, c = 3 }}
        equations = {{ T = "-b*T*V", I = "b*T*V - d*I", V = "{virions}" }}
        new_infections = {{ I = "b*T*V" }}
        {extra}
    """)


@pytest.mark.parametrize("virions", ["N*d*I - c*V", "N*d*I - c*V - b*T*V", "500*I - c*V"])
def test_a_burst_or_an_absorption_does_not_make_virions_cells(typed, virions):
    model = within_host(typed, virions)
    assert populations(model) == [("T", "I"), ("V",)] and not structure_warnings(model)


def test_a_doubtful_reading_is_named_and_can_be_overridden(typed):
    """A burst below 1 looks just like a share of the cells."""
    doubtful = within_host(typed, "N*d*I - c*V", burst=0.5)
    assert [notice.code for notice in structure_warnings(doubtful)] == ["structure_uncertain"]
    stated = 'structure = { populations = { cells = ["T", "I"], virions = ["V"] } }'
    model = within_host(typed, "N*d*I - c*V", stated, burst=0.5)
    assert (
        not structure_warnings(model) and structure_summary(model).populations[1].name == "virions"
    )
    assert hbvjax.r0(model) == pytest.approx(1e-8 * 1e6 * 0.5 / 3)


@pytest.mark.parametrize(
    ("S", "I", "V"),
    [
        ("0.5*I - S*V", "S*V - 0.5*I", "0.1*I - V"),  # everyone who leaves I is accounted for
        ("-S*V/(S + I)", "S*V/(S + I) - 0.5*I", "0.1*I - V"),  # V is not in the population's size
    ],
)
def test_slow_shedding_is_not_taken_for_a_transfer(typed, S, I, V):
    model = typed(f"""
        infected = ["I", "V"]
        compartments = {{ S = 1, I = 0, V = 1 }}
        equations = {{ S = "{S}", I = "{I}", V = "{V}" }}
    """)
    assert populations(model) == [("S", "I"), ("V",)]


def test_a_loss_is_found_within_numbers_that_add_up_to_a_gain(typed):
    model = typed("""
        compartments = { S = 1, V = 0 }
        equations = { S = "0.5*(S + V) - 0.1*S", V = "0.1*S - 0.2*V" }
    """)
    assert structure_summary(model).transfers == (("S", "V"),)


def test_a_class_states_its_structure_without_losing_any_name():
    class Split(SIR):
        structure = hbvjax.Structure(populations={"ill": ["I"]}, counters=[])

    class Named(SIR):
        structure: float = 1.0
        period: float = 14.0

    assert populations(Split()) == [("S",), ("I",), ("R",)]
    assert populations(Named()) == [("S", "I", "R")] and structure_summary(Named()).period is None


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ('counters = ["T"]', "T cannot be a counter, because the equation of .*I reads it"),
        ('populations = { a = ["T"], b = ["T", "I"] }', "in one population .* not T"),
        ('populations = { a = ["t"] }', r"structure.populations.a\[1\]: .*Did you mean 'T'"),
    ],
)
def test_a_stated_structure_must_be_possible(typed, stated, message):
    with pytest.raises(InputError, match=message):
        within_host(typed, "I - V", f"structure = {{ {stated} }}")


def test_counters_and_totals():
    assert structure_of(case("death_counter")).counters == ("D",)
    (people,) = structure_of(case("total_as_compartment")).populations
    assert (people.compartments, people.total) == (("S", "I"), "N")


def test_a_total_is_conserved_only_if_its_terms_cancel(typed):
    class Leaky(SIR):
        mu: float = 0.0

        def flows(self, t, x):
            return [
                Infection("S", "I", 1e6 * x.S * x.I),
                Flow("I", "R", 1e6 * x.I),
                Flow("R", "S", 1e6 * x.R),
                Flow("S", None, self.mu * x.S),
            ]

    assert [str(total) for total in structure_summary(Leaky()).conserved] == ["S + I + R = 1000"]
    assert not structure_summary(Leaky(mu=1e-20)).conserved
    shares = typed("""
        compartments = { A = 1, B = 2, C = 5, D = 1 }
        definitions = { N = "A + B" }
        equations = { A = "3 - 3*A/N - A*B", B = "A*B - 3*B/N", C = "D - 2*C", D = "4*C - 2*D" }
    """)
    found = structure_of(shares).conserved(symbol_values(shares))
    assert sorted(found.tolist()) == [[0, 0, 1, pytest.approx(0.5)], [1, 1, 0, 0]]
