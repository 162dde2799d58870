import json

import numpy as np
import pytest
from scipy import stats
from support import EXAMPLES, ROOT, sir_by_scipy

import hbvjax
from hbvjax import InputError

SIR = """
infected = ["I"]
[compartments]
S = "1000 - I0"
I = "I0"
R = 0
[parameters]
beta = 0.5
gamma = "1/4"
I0 = 10
[definitions]
force = "beta*I/N"
N = "S + I + R"
[[flows]]
from = "S"
to = "I"
rate = "force*S"
infection = true
[[flows]]
from = "I"
to = "R"
rate = "gamma*I"
"""
EQUATIONS = SIR.split("[[flows]]")[0] + '[equations]\nS = "-force*S"\nI = "force*S - gamma*I"\n'


def test_a_file_pasted_from_a_paper_and_saved_by_notepad(tmp_path):
    text = (
        SIR.replace("beta", "β").replace("*", "·").replace(" - ", " − ").replace("force", "lambda")
    )
    text = (
        text.replace("gamma =", "µ =").replace("gamma·", "μ×").replace('"S + I + R"', "“S + I + R”")
    )
    path = tmp_path / "pasted.toml"
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    model = hbvjax.load(path)
    values = hbvjax.simulate(model.replace(I0=3), [20]).values
    np.testing.assert_allclose(values["I"], sir_by_scipy([20], start=(997, 3, 0))[1], rtol=1e-6)
    assert values["N"] == pytest.approx(1000) and model.β == 0.5


def test_equations_as_people_type_them(typed):
    model = typed("""
        compartments = { S = 1, I = 2, R = 3 }
        parameters = { γ_{1} = 0.5, e = 3, pi = 7 }
        [equations]
        dS/dt = "π - γ_{1}*S"
        I' = "e^2*γ_1"
        "dR(t)/dt" = "log10(100*S)"
    """)
    np.testing.assert_allclose(hbvjax.derivative(model, 0, [1, 2, 3]), [6.5, 4.5, 2])


def test_a_recruitment_that_was_left_to_be_pi_is_pointed_out(typed):
    with pytest.warns(hbvjax.ModelWarning, match="pi is 3.14159"):
        typed('compartments = { S = 1 }\nequations = { S = "π - S" }')


def test_every_mistake_is_reported_at_once(typed):
    text = SIR.replace("[parameters]", "[parameter]").replace("gamma*I", "gama*I")
    text = text.replace('to = "R"', 'to = "Q"').replace("I0 = 10", "I0 = true")
    with pytest.raises(InputError) as caught:
        typed(text + '[fit.free]\nbta = [0, 1]\ngamma = [1]\n[fit.observe]\ny = "J"')
    places = ["'parameter'", "parameters.I0", "flows[2].to", "'gama'", "'bta'", "free.gamma", "'J'"]
    assert "7 mistakes" in str(caught.value)
    assert [place for place in places if place not in str(caught.value)] == []


def test_the_users_names_win(typed):
    model = typed("""
        compartments = { name = 1, total = 2 }
        parameters = { pi = 3, t = 4, exp = 5, flows = 6, self = 7 }
        equations = { name = "pi + t + exp*exp(0) + flows + self + total", total = "0" }
    """)
    assert hbvjax.derivative(model.replace(flows=7), 0, [1, 2])[0] == 28


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            SIR.replace("gamma*I", "gama*I"),
            r"model.toml: flows\[2\].rate: .*'gamma'\?\n +gama\*I\n +\^",
        ),
        (SIR.replace("force*S", "beta S I"), r"Write beta\*S"),
        (SIR.replace('"S + I + R"', '"force"'), "circular: .*force -> N"),
        (SIR.replace("infection =", "infections ="), "Did you mean 'infection'"),
        (SIR.replace("[parameters]", "[parameter]"), "Did you mean 'parameters'"),
        (SIR.replace('to = "R"', 'to = "Q"'), r"flows\[2\].to: Unknown compartment"),
        (SIR.replace("I0 = 10", "I0 = 2000"), "compartments.S: .*-1000"),
        (SIR.replace("I0 = 10", "I0 = 10\nS = 1"), "both a compartment and a parameter"),
        (SIR.replace('"1000 - I0"', '"1000 - I"'), "parameters only"),
        (SIR.replace("beta = 0.5", 'beta = "2*gamma"'), "under \\[definitions\\]"),
        (SIR.replace("beta = 0.5", "beta = true"), "parameters.beta: Expected a number"),
        (SIR.replace("beta = 0.5", "beta = 0,5"), "not valid TOML.*\n +beta = 0,5"),
        (SIR.replace("beta = 0.5", 'beta = "9^9^9^9"'), "too large"),
        (SIR + "[fit.free]\nbta = [0, 1]", "fit.free: .*Did you mean 'beta'"),
        (SIR + '[control]\ncost = "I"', "control.bounds|control.horizon"),
        (EQUATIONS, "equation is missing for: R"),
        ('model = "peter2020"\nparameters = { betta = 1 }', "Did you mean 'beta'"),
        ("format_version = 2\n" + SIR, "newer version"),
        ("a = " + "[" * 5000, "nested too deeply"),
        ("[compartments]\n" + "".join(f"x{i} = 0\n" for i in range(501)), "limit is 500"),
        ("#" * 2_000_001, "limit of 2 MB"),
    ],
    ids=lambda value: "",
)
def test_errors_name_the_file_the_key_and_the_fix(typed, text, message):
    with pytest.raises(InputError, match=message):
        typed(text)


def test_starting_from_a_built_in(typed):
    model = typed("""
        model = "peter2020"
        compartments = { I = 7 }
        parameters = { beta = 0.003, extra = 2 }
        definitions = { ill = "C + I" }
        flows = [{ to = "R", rate = "extra" }]
        control = { horizon = 1 }
    """)
    y, base = [1.0, 2, 3, 4], hbvjax.load("peter2020").replace(beta=0.003)
    np.testing.assert_allclose(
        hbvjax.derivative(model, 0, y) - hbvjax.derivative(base, 0, y), [0, 0, 0, 2]
    )
    assert model.initial_state == base.initial_state | {"I": 7}
    assert (model.control_problem().horizon, model.control_problem().controls) == (
        1,
        ("g1", "g2", "g3"),
    )


@pytest.mark.warns("negative_compartment")
def test_series_from_a_table_and_seasonal_forcing(typed, tmp_path):
    (tmp_path / "coverage.csv").write_text("iso3,2007,2006,2005\nAAA,80,50,\nBBB,1,1,1\n")
    model = typed("""
        start = 2000
        compartments = { y = 0, z = 0, w = 0 }
        equations = { y = "v", z = "line", w = "cos(2*pi*t) + (t >= 2003.3)" }
        [parameters]
        v = { data = "coverage.csv", where = { iso3 = "AAA" }, factor = 0.01, before = 0 }
        line = { times = [2000, 2004], values = [0, 2], interpolation = "linear" }
    """)
    values = hbvjax.simulate(model, [2009.25]).values
    np.testing.assert_allclose(
        np.ravel(list(values.values())), [2.3, 14.5, 5.95 + 0.5 / np.pi], rtol=1e-7
    )


def test_a_hundred_compartments(typed):
    text = "[compartments]\n" + "".join(f"x{i} = {int(i == 0)}\n" for i in range(100))
    text += "".join(
        f'[[flows]]\nfrom = "x{i}"\nto = "x{i + 1}"\nrate = "x{i}"\n' for i in range(99)
    )
    values = hbvjax.simulate(typed(text), np.linspace(0, 50, 101)).values
    assert values["x50"][-1] == pytest.approx(stats.poisson.pmf(50, 50), rel=1e-6)


def test_the_hbv_example_has_the_r0_of_its_two_by_two_matrix():
    susceptible, acute = 0.7, 6 / 6.025 / 4.025
    chronic = acute * 0.15 * 4 / 0.05
    births = 0.025 * 0.7 * 0.11
    matrix = [
        [6 * susceptible * (acute + 0.16 * chronic), 6 * susceptible * 0.16 / 0.05],
        [births * chronic, births / 0.05],
    ]
    model = hbvjax.load(EXAMPLES / "hbv_equations.toml")
    assert hbvjax.r0(model) == pytest.approx(np.linalg.eigvals(matrix).max())


def test_a_fit_saved_in_format_1_still_opens():
    path = ROOT / "tests" / "release" / "fit-1.json"
    fit, saved = hbvjax.load_fit(path), json.loads(path.read_text())
    assert fit.parameters == saved["parameters"] and fit.evaluations == saved["evaluations"]
    assert (fit.rmse, fit.r0) == pytest.approx((17.159, 3.7642), rel=1e-4)


@pytest.mark.parametrize(
    "change", [{"format_version": 99}, {"format": "other"}, {"parameters": {}}]
)
def test_a_foreign_or_damaged_fit_is_refused(tmp_path, change):
    saved = json.loads((ROOT / "tests" / "release" / "fit-1.json").read_text())
    (tmp_path / "fit.json").write_text(json.dumps(saved | change))
    with pytest.raises(InputError, match="fit.json"):
        hbvjax.load_fit(tmp_path)
