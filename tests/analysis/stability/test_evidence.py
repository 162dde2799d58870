import numpy as np
import pytest
from support import Contagious, case

import hbvjax
from hbvjax.analysis.stability.compound import second_compound


def test_the_second_compound_has_the_sums_of_pairs_as_eigenvalues():
    matrix = np.random.default_rng(0).normal(size=(4, 4))
    values = np.linalg.eigvals(matrix)
    sums = [values[i] + values[j] for i in range(4) for j in range(i)]
    np.testing.assert_allclose(np.poly(second_compound(matrix)), np.poly(sums), atol=1e-10)


def test_peters_function_10_holds_only_below_the_threshold():
    candidate = (
        "(alpha + beta*theta/(mu + delta + gamma))/(mu + theta)*C + beta/(mu + delta + gamma)*I"
    )
    model = hbvjax.load("peter2020")
    below, above = (model.replace(pi=100 * r0 / 135.689206) for r0 in (0.99, 1.01))
    assert hbvjax.lyapunov(below, candidate).holds
    found = hbvjax.lyapunov(above, candidate)
    assert found.holds is False
    # The paper's own derivative is positive where S exceeds S0/R0.
    assert found.counterexample["S"] > above.pi / 0.018 / 1.01
    assert sum(found.counterexample.values()) <= above.pi / 0.018 * (1 + 1e-9)
    assert hbvjax.lyapunov(below, "-C").holds is False


@pytest.mark.exhaustive
def test_evidence_holds_where_stability_is_global_and_fails_where_it_is_not():
    def verdicts(model):
        return {
            one.test: one.holds for one in hbvjax.global_stability(model, samples=2000).evidence
        }

    dying, bistable = verdicts(Contagious(nu=0)), verdicts(Contagious())
    for test in (
        "Lyapunov, linear candidate",
        "Castillo-Chavez H2",
        "Convergence from many starts",
    ):
        assert dying[test] is True and bistable[test] is False
    assert verdicts(Contagious(beta=2, nu=0))["Lyapunov, volterra candidate"]
    assert verdicts(hbvjax.load("peter2020"))["Li-Muldowney"]


@pytest.mark.exhaustive
def test_a_deep_trough_between_epidemics_is_no_counterexample(typed):
    """With births, SIR's endemic state is globally stable at any turnover."""
    model = typed("""
        infected = ["I"]
        compartments = { S = 990, I = 10 }
        parameters = { beta = 1.5, gamma = 1, mu = 0.001 }
        equations = { S = "mu*(1000 - S) - beta*S*I/1000", I = "beta*S*I/1000 - (gamma + mu)*I" }
        new_infections = { I = "beta*S*I/1000" }
    """)

    def many_starts(mu):
        return hbvjax.global_stability(model.replace(mu=mu), starts=16, samples=200).evidence[-1]

    # From S = 0, I falls by a factor of about exp(0.45/mu) before it grows again.
    assert many_starts(1e-3).holds is True
    beyond_floats = many_starts(1e-4)
    assert beyond_floats.holds is None and "too near zero" in beyond_floats.message


@pytest.mark.long
def test_li_muldowney_fails_on_a_limit_cycle(typed):
    """The condition rules out periodic orbits. These cells and virions are past a Hopf point."""
    model = typed("""
        infected = ["y", "v"]
        compartments = { x = 1, y = 0, v = 0.01 }
        definitions = { cases = "0.0016*v*x/(x + y)" }
        equations = { x = "x*(1 - x - y) - cases", y = "cases - 0.0693*y", v = "300*y - 0.693*v" }
        new_infections = { y = "cases" }
    """)
    assert not hbvjax.endemic(model)[0].stable
    evidence = hbvjax.global_stability(model, starts=8, samples=100).evidence
    assert {one.test: one.holds for one in evidence}["Li-Muldowney"] is False


@pytest.mark.long
def test_no_theorem_holds_for_a_model_with_two_stable_states():
    evidence = hbvjax.global_stability(case("bistable"), samples=2000).evidence
    assert [one.test for one in evidence if one.holds] == ["Castillo-Chavez H1"]
    compound = next(one for one in evidence if one.test == "Li-Muldowney")
    assert compound.holds is None and "2 stable states" in compound.message
    assert [one.met for one in compound.hypotheses] == [False, True]


@pytest.mark.long
def test_without_an_r0_the_other_evidence_is_still_given():
    evidence = hbvjax.global_stability(case("imported_cases"), samples=200).evidence
    verdicts = {one.test: one.holds for one in evidence}
    assert verdicts["Convergence from many starts"] and verdicts["Castillo-Chavez H2"] is None
