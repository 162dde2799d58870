"""Structural identifiability, against known answers and numerical ranks."""

import json

import numpy as np
import pytest
import sympy
from generated import ranks
from support import case, case_path

import hbvjax
from hbvjax import InputError
from hbvjax.cli.app import run
from hbvjax.fitting.structural.modular import PRIMES, as_fraction, product, span_of


def one_compartment(rate, extra=""):
    return f"""
        compartments = {{ x = 2 }}
        parameters = {{ a = 0.5, b = 0.3, c = 0.2, u = 0 }}
        equations = {{ x = "{rate}" }}
        {extra}
    """


def are_equivalent(found, expected):
    """Whether each set of expressions is locally a function of the other."""
    own = {name: sympy.Symbol(name) for name in ("N", "S", "I", "beta", "gamma")}
    first, second = (sympy.Matrix(sympy.sympify(list(one), own)) for one in (found, expected))
    both = first.col_join(second)
    return {one.jacobian(list(both.free_symbols)).rank() for one in (first, second, both)} == {
        len(expected)
    }


@pytest.mark.parametrize(
    ("name", "observe", "rank", "hidden", "combinations"),
    [
        ("target_cell", (), 6, "p T I", ["p*T", "p*I"]),
        ("sir_reported", (), 4, "beta rho S I", ["beta*S", "rho*I", "beta/rho"]),
        ("sir_reported", "rho*beta*S*I", 4, "beta rho S I", ["beta*S", "rho*I", "beta/rho"]),
        ("hiv", {"load": "V"}, 8, "s N T I", ["N*s", "N*T", "N*I"]),
    ],
)
def test_the_known_answers_and_their_cures(name, observe, rank, hidden, combinations):
    model = case(name)
    found = hbvjax.identify(model, observe)
    assert (found.rank, found.unidentifiable) == (rank, tuple(hidden.split()))
    assert are_equivalent(found.combinations, combinations)
    rest = [one for one in found.unknowns if one not in found.to_fix]
    assert hbvjax.identify(model, observe, rest).identifiable == tuple(rest)
    assert not hbvjax.identify(model, [*found.outputs, *found.to_observe]).unidentifiable


@pytest.mark.parametrize(
    ("rate", "unknowns", "expected"),
    [
        ("-(a + b)*x", "ab", ["a + b"]),
        ("-a*(1 - b)*x", "ab", ["a*(1 - b)"]),
        ("-a*b*x - c*x", "abc", ["a*b + c"]),
        ("-a*x/(b + c*x)", "abc", ["a/b", "b/c"]),
        ("-a*exp(-b*c)*x", "abc", ["a*exp(-b*c)"]),
        ("-a*x*log(x/b)*c", "abc", ["a*c"]),
        ("-a*b*x^c", "abc", ["a*b"]),
        ("-a*x*(1 + b*c*cos(2*pi*t))", "abc", ["b*c"]),
        ("-a*x - u*b*x^2", "ab", []),
    ],
)
def test_combinations_of_other_forms(typed, rate, unknowns, expected):
    found = hbvjax.identify(typed(one_compartment(rate)), "x", list(unknowns))
    assert found.unidentifiable
    assert are_equivalent(found.combinations, expected) if expected else not found.combinations


def test_a_late_effect_of_time_is_not_missed(typed):
    assert hbvjax.identify(typed(one_compartment("-a*x - b*t^40")), "x", ["a", "b"]).rank == 2


def test_a_second_condition_or_a_covariate_can_cure(typed):
    fit = "[fit]\nobserve = { y = 'x' }\nfree = { a = [0, 1], b = [0, 1] }\ndata = 'absent.csv'"
    rate = "-(a + u*b + b)*x"
    assert hbvjax.identify(typed(one_compartment(rate, fit))).rank == 1
    arms = fit + "\nconditions = { placebo = { u = 0 }, drug = { u = 1 } }"
    assert hbvjax.identify(typed(one_compartment(rate, arms))).rank == 2
    data = {"arm": list("ppdd"), "t": [1, 2, 1, 2], "u": [0, 0, 1, 1], "y": [1.0] * 4}
    options = {"observe": {"y": "x"}, "free": {"a": (0, 1), "b": (0, 1)}, "covariates": "u"}
    problem = hbvjax.FitProblem(typed(one_compartment(rate)), data, by="arm", **options)
    assert hbvjax.identify(problem).rank == 2


def test_an_incidence_an_initial_formula_and_groups(typed):
    model = typed("""
        groups = ["young", "old"]
        compartments = { S = "N", I = [1, 2] }
        parameters = { N = [500, 900], beta = 0.001, gamma = 0.2, rho = 0.5 }
        flows = [
            { from = "S", to = "I", rate = "beta*S*sum(I)", name = "cases" },
            { from = "I", rate = "gamma*I" },
        ]
    """)
    sizes = [name for name in model.parameters if name.startswith("N")]
    found = hbvjax.identify(model, "rho*incidence(cases)", [*sizes, "beta", "gamma", "rho"])
    assert found.unidentifiable == tuple(sizes) and found.combinations == (" + ".join(sizes),)


def test_burkina_faso_with_its_initial_values():
    model = hbvjax.load("kiemtore2024")
    found = hbvjax.identify(model, unknowns=[*model.fit_problem().free, *model.compartments])
    assert found.rank == len(found.identifiable) == 30


@pytest.mark.parametrize(
    ("rate", "extra", "message"),
    [
        ("-min(a, x)", "", "these use min"),
        ("-a*x*(t > 3)", "", "these use a condition"),
        ("-a*abs(x - 1)", "", "these use abs"),
        ("-a*x", "events = [{ at = 1, set = { x = 5 } }]", "without events"),
        ("-a*sqrt(x - 2)", "", "no power series"),
    ],
)
def test_what_is_not_smooth_is_refused_by_name(typed, rate, extra, message):
    with pytest.raises(InputError, match=message):
        hbvjax.identify(typed(one_compartment(rate, extra)), "x", "a")


@pytest.mark.warns("search_incomplete")
@pytest.mark.parametrize(
    "seeds", [range(12), pytest.param(range(12, 150), marks=pytest.mark.exhaustive)], ids=str
)
def test_generated_models_have_their_numerical_rank(seeds, tmp_path):
    outcomes = [ranks.outcome(seed, tmp_path) for seed in seeds]
    assert [one for one in outcomes if one.startswith("seed")] == []
    assert outcomes.count("agrees") > len(seeds) / 2


def test_modular_algebra_is_exact_for_long_sums():
    prime, random = PRIMES[0], np.random.default_rng(0)
    left, right = (random.integers(prime - 9, prime, s, np.uint64) for s in ((3, 700), (700, 5)))
    found = product(left, right, prime)
    assert (found == left.astype(object) @ right.astype(object) % prime).all()
    assert span_of(found, prime).rank == 3 and all(map(sympy.isprime, PRIMES))
    assert not product(found, span_of(found, prime).kernel().T, prime).any()
    assert str(as_fraction(-27 * pow(250, -1, prime) % prime, prime)) == "-27/250"


@pytest.mark.warns("undetermined", "on_bound", "other_optima")
def test_a_fit_says_whether_the_model_or_the_data_are_the_cause(typed):
    t = np.linspace(0, 2, 9)
    data = {"t": t, "y": 2 * np.exp(-0.5 * t) + 0.02 * np.cos(9 * t)}
    free = dict.fromkeys("abc", (0.01, 2))
    model = typed(one_compartment("-a*b*x + 0.001*c"))
    verdict = hbvjax.fit(
        hbvjax.FitProblem(model, data, observe={"y": "x"}, free=free), "lm"
    ).identifiability
    assert verdict.causes == {"a": "model", "b": "model", "c": "data"}
    assert "would help, for a, b. To identify all, fix b." in verdict.summary


def test_the_command(capsys, tmp_path):
    def identified(*options):
        assert run(["identify", str(case_path("hiv")), *options, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    both = identified("--observe", "load=V", "--observe", "cd4=T + I", "--out", str(tmp_path))
    assert both["rank"] == len(both["identifiable"]) == 9 and both["combinations"] == []
    assert (tmp_path / "identifiability.json").exists()
    assert identified("--observe", "V", "--set", "N=10")["rank"] == 8
    assert identified("--observe", "V", "--free", "N,s", "--free", "T=0:1")["unknowns"] == [*"NsT"]
    assert run(["identify", str(case_path("hiv"))]) == 2
