import numpy as np
import pytest
from support import EXAMPLES, REFERENCE

import hbvjax
from hbvjax.expressions.expression import Expression
from hbvjax.files.loading import read_claims

PETER = read_claims(EXAMPLES / "peter2020_derivation.toml")


@pytest.mark.parametrize("method", ["sweep", "direct"])
@pytest.mark.parametrize(
    "name", ["peter2020", pytest.param("otoo2021", marks=pytest.mark.exhaustive)]
)
@pytest.mark.warns("note")
def test_every_strategy_matches_casadi(name, method):
    table, expected = (
        hbvjax.compare_strategies(hbvjax.load(name), method),
        REFERENCE[name]["control"],
    )
    assert list(table.strategies) == list(expected)
    for key, reference in expected.items():
        solution, costates = table[key].solution, reference["initial_costate"]
        assert solution.converged and solution.adjoint_error <= 1e-4
        assert solution.objective == pytest.approx(reference["objective"], rel=1e-4)
        first = {name: path[0] for name, path in solution.costates.items()}
        assert first == pytest.approx(costates, abs=1e-3 * max(costates.values()))
        last = {name: path[-1] for name, path in solution.values.items()}
        assert last == pytest.approx(reference["final_state"], rel=5e-3)


def test_peters_adjoints_pass_and_his_law_for_g1_fails_by_name():
    model = hbvjax.load("peter2020")
    check = hbvjax.check_adjoint(model, costates=PETER["costates"], laws=PETER["laws"])
    assert check.wrong == ("g1",) and not check.passed and check.adjoint_error <= 1e-4
    at = check.counterexamples["g1"]
    force = model.alpha * at["C"] + model.beta * at["I"]
    gain = model.p * at["lambda_C"] + (1 - model.p) * at["lambda_I"] - at["lambda_S"]
    printed = Expression(PETER["laws"]["g1"])(0.0, model.parameters | at)
    assert abs(np.clip(printed, 0, 1) - np.clip(at["S"] * force * gain / 0.02, 0, 1)) > 0.9


def test_even_the_smallest_dropped_term_is_named():
    costates = PETER["costates"] | {"R": "lambda_R*(mu + epsilon)"}
    laws = {"g1": "S*(alpha*C + beta*I)*(p*lambda_C + (1 - p)*lambda_I - lambda_S)/0.02"}
    check = hbvjax.check_adjoint(hbvjax.load("peter2020"), costates=costates, laws=laws)
    assert check.wrong == ("R",) and check.adjoint_error > 1e-4
    assert "costate equation of R is wrong" in check.summary


def test_the_adjoint_error_falls_with_the_grid():
    model = hbvjax.load("peter2020")
    errors = [hbvjax.check_adjoint(model, intervals=n).adjoint_error for n in (40, 160)]
    assert np.log(errors[0] / errors[1]) / np.log(4) > 2.5
