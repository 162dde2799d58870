import numpy as np
import pytest
from support import EXAMPLES, ROOT, evaluated

import hbvjax
from hbvjax.derivation.claims.formulae import parsed, written_out
from hbvjax.files.loading import read_claims

pytestmark = pytest.mark.long
PAPERS = {
    "peter2020": EXAMPLES / "peter2020_derivation.toml",
    "otoo2021": ROOT / "experiments" / "claims" / "otoo2021.toml",
}


def any_point(model):
    random = np.random.default_rng(5)
    names = [*model.compartments, *(f"lambda_{name}" for name in model.compartments)]
    return {name: random.uniform(0.1, 0.9) for name in (*names, *model.parameters)}


@pytest.mark.parametrize("name", PAPERS)
def test_the_costates_are_those_of_the_papers(name):
    model, printed = hbvjax.load(name), read_claims(PAPERS[name])
    derived, point = hbvjax.derive(model, seconds=60), any_point(model)
    definitions = parsed(printed["definitions"], "", [*point, *printed["definitions"]])
    for table in ("costates", "laws"):
        for key, expression in parsed(printed[table], "", [*point, *definitions]).items():
            texts = [written_out(expression, definitions), getattr(derived, table)[key]]
            theirs, ours = evaluated(texts, derived, point)
            assert (ours == pytest.approx(theirs)) == (key != "g1"), key  # Peter's law is wrong


def test_constraints_discounts_and_other_costs(typed):
    model = typed("""
        compartments = { x = 1, y = 0.5 }
        parameters = { u = 0, v = 0, w = 0.1 }
        equations = { x = "-u*x - w", y = "v*x - y" }
        [control]
        horizon = 2
        discount = 0.1
        cost = "x + u + v^2 + exp(w)"
        terminal_cost = "y^2"
        bounds = { u = [0, 1], v = [0, 1], w = [0, 1] }
        constraints = ["y <= 0.7"]
        terminal_constraints = ["integral(v*x) <= 0.2", "x >= 0.1"]
    """)
    derived = hbvjax.derive(model, seconds=60)
    at = {"t": 1, "x": 2, "y": 3, "u": 0.4, "v": 0.5, "w": 0.6, "lambda_x": 7, "lambda_y": -11}
    at |= {"eta_1": 0.3, "nu_1": 0.2, "nu_2": 0.9}
    texts = [*derived.costates.values(), *derived.transversality.values()]
    texts += [derived.switching["u"], derived.laws["v"], derived.laws["w"]]
    now = np.exp(-0.1)
    expected = [
        -now + 2.8 + 5.5 - 0.1,
        -11.3,
        -0.9,
        6 * now**2,
        now - 14,
        10.8 / now,
        np.log(7 / now),
    ]
    assert evaluated(texts, derived, at) == pytest.approx(expected)
    assert derived.laws["u"] is None and derived.multipliers["nu_2"] == "x >= 0.1"
