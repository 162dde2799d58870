"""Each formula is compared with a closed form or with the numbers, at values it has not seen."""

import subprocess

import numpy as np
import pytest
import sympy
from support import EXAMPLES, SIR, Contagious, case, evaluated, program

import hbvjax
from hbvjax import Flow, Infection
from hbvjax.derivation.threshold import disease_free, reproduction_numbers

long = pytest.mark.long
SEIR = """
    infected = ["E", "I"]
    compartments = { S = 990, E = 0, I = 10, R = 0 }
    parameters = { b = 20, mu = 0.02, beta = 0.7, sigma = 0.2, gamma = 0.1, d = 0.05 }
    definitions = { N = "S + E + I + R", force = "beta*I/N" }
    new_infections = { E = "force*S" }
    [equations]
    S = "b - force*S - mu*S"
    E = "force*S - (sigma + mu)*E"
    I = "sigma*E - (gamma + d + mu)*I"
    R = "gamma*I - mu*R"
"""


def elsewhere(model):
    random = np.random.default_rng(99)
    return model.replace(**{n: p * random.uniform(0.8, 1) for n, p in model.parameters.items()})


def assert_agrees(derived, model):
    """With `analyse`, which shares no algebra with `derive`."""
    found, values = hbvjax.analyse(model), model.parameters
    assert evaluated(derived.r0, derived, values) == pytest.approx(found.r0, rel=1e-8)
    for name, text in derived.disease_free.items():
        assert evaluated(text, derived, values) == pytest.approx(found.disease_free.state[name])
    for name, text in derived.sensitivity.items():
        assert evaluated(text, derived, values) == pytest.approx(found.sensitivity[name], abs=1e-8)
    if derived.endemic and found.endemic:
        state = {name: evaluated(text, derived, values) for name, text in derived.endemic.items()}
        assert any(
            state == pytest.approx({n: one.state[n] for n in state}) for one in found.endemic
        )


def test_a_textbook_model_is_written_as_an_author_would(typed):
    model = typed(SEIR)
    derived = hbvjax.derive(model)
    assert list(derived.abbreviations.items())[:2] == [
        ("k1", "sigma + mu"),
        ("k2", "gamma + d + mu"),
    ]
    assert derived.r0 == "beta*sigma/(k1*k2)" and derived.disease_free["S"] == "b/mu"
    assert derived.F == [["0", "beta"], ["0", "0"]] and derived.V == [["k1", "0"], ["-sigma", "k2"]]
    assert derived.sensitivity["sigma"] == "mu/k1" and "(R0 - 1)" in str(derived)
    assert derived.centre_manifold["direction"] == "forward" and derived.hamiltonian is None
    assert r"\frac{\beta \sigma }{k_{1} k_{2}}" in " ".join(derived._repr_latex_().split())
    assert_agrees(derived, elsewhere(model))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "name",
    [*hbvjax.model_names(), "hbv_equations", "hbv_within_host", "coinfection", "boarding_school"],
)
@pytest.mark.warns("check_failed", "in_proportions")
def test_every_built_in_and_example_has_a_checked_r0(name):
    model = hbvjax.load(name if name in hbvjax.model_names() else EXAMPLES / f"{name}.toml")
    derived = hbvjax.derive(model, seconds=60)
    assert len(derived.r0) < 80
    assert_agrees(derived, elsewhere(model))


@long
@pytest.mark.parametrize("name", ["carrier_share", "host_and_vector", "death_counter"])
def test_limits_vectors_and_counters(name):
    assert_agrees(hbvjax.derive(case(name), seconds=60), elsewhere(case(name)))


@long
def test_a_backward_bifurcation_has_its_quadratic():
    derived, values = hbvjax.derive(Contagious(), seconds=60), {"beta": 0.7, "nu": 4.5}
    (state,) = derived.endemic_states
    assert derived.endemic is None and state["exists"]
    roots = np.roots(evaluated(state["coefficients"], derived, values))
    infected = [evaluated(state["state"]["I"], derived, values | {state["root"]: r}) for r in roots]
    assert 0.7 * (1 + 4.5 * np.array(infected)) * (1 - np.array(infected)) == pytest.approx([1, 1])
    centre = derived.centre_manifold
    assert centre["direction"] == "backward" and centre["parameter"] == "beta"
    # I' = beta (1 + nu I)(1 - I) I - I has the second derivative 2 beta (nu - 1).
    assert evaluated(centre["a"], derived, values | {"beta": 1}) == pytest.approx(7)


@long
def test_rank_three_gives_the_polynomial(typed):
    groups = range(3)
    model = typed(
        f"infected = {[f'I{i}' for i in groups]}\n"
        "compartments = { I0 = 0.1, I1 = 0, I2 = 0 }\n[parameters]\n"
        + "".join(
            f"c{i}{j} = {1 + (i * i + 2 * j * j + i * j) % 5}\n" for i in groups for j in groups
        )
        + "[new_infections]\n"
        + "".join(f'I{i} = "c{i}0*I0 + c{i}1*I1 + c{i}2*I2"\n' for i in groups)
        + "[equations]\n"
        + "".join(f'I{i} = "(1 - I{i})*(c{i}0*I0 + c{i}1*I1 + c{i}2*I2) - I{i}"\n' for i in groups)
    )
    derived, other = hbvjax.derive(model, seconds=20), elsewhere(model)
    assert derived.r0 is None and "largest root" in str(derived)
    radius = np.abs(np.linalg.eigvals(np.reshape(list(other.parameters.values()), (3, 3)))).max()
    polynomial = derived.reproduction_numbers[0]["polynomial"]
    assert evaluated(polynomial, derived, other.parameters | {"R0": radius}) == pytest.approx(
        0, abs=1e-9
    )


@long
def test_the_totals_of_closed_groups_are_numbered_in_their_order(typed):
    model = typed("""
        groups = ["a", "b", "c", "d", "e"]
        infected = ["I"]
        compartments = { S = [10, 20, 30, 40, 50], I = 1, R = 0 }
        parameters = { beta = 0.01, gamma = 0.2, omega = 0.01 }
        flows = [
            { from = "S", to = "I", rate = "beta*sum(I)*S", infection = true },
            { from = "I", to = "R", rate = "gamma*I" },
            { from = "R", to = "S", rate = "omega*R" },
        ]
    """)
    named = hbvjax.derive(model, seconds=2).abbreviations
    assert [named[f"N_{place}"] for place in range(5)] == ["11", "21", "31", "41", "51"]


@pytest.mark.exhaustive
def test_many_age_groups_give_a_checked_matrix_and_its_determinant(tmp_path):
    model = hbvjax.load(EXAMPLES / "hbv_ages.toml").at(2000)
    derived, other = hbvjax.derive(model, seconds=60), elsewhere(model)
    assert derived.r0 is None and derived.reproduction_numbers[0]["polynomial"] is None
    assert "0 = det(" in str(derived) and "named by row and column" in str(derived)
    assert "more than 4 forces" in derived.left_out["the endemic state"]
    matrix = evaluated(derived.next_generation, derived, other.parameters)
    radius = np.abs(np.linalg.eigvals(matrix)).max()
    assert radius == pytest.approx(float(hbvjax.r0(other)), rel=1e-8)
    opening = r"\documentclass{article}\usepackage{amsmath}\begin{document}"
    (tmp_path / "d.tex").write_text(opening + derived.latex() + r"\end{document}", "utf-8")
    command = [program("pdflatex"), "-interaction=nonstopmode", "-halt-on-error", "d.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0 and b"Overfull \\vbox" not in done.stdout, done.stdout[-1500:]


@long
def test_a_class_that_needs_jax_is_derived_from_its_trace():
    import jax.numpy as jnp

    class Cautious(SIR):
        def flows(self, t, x):
            cases = self.beta * jnp.exp(-x.I / 50) * x.S * x.I / 1000
            return [Infection("S", "I", cases), Flow("I", "S", jnp.minimum(self.gamma * x.I, 9))]

    derived = hbvjax.derive(Cautious())
    assert evaluated(derived.r0, derived, {"beta": 3, "gamma": 2}) == pytest.approx(1.5)
    assert "not ratios of polynomials" in derived.left_out["the endemic state"]


def test_periodic_models():
    pulsed = hbvjax.load(EXAMPLES / "pulse_vaccination.toml")
    derived, other = hbvjax.derive(pulsed, seconds=60), pulsed.replace(share=0.03, mu=0.1)
    assert evaluated(derived.r0, derived, other.parameters) == pytest.approx(hbvjax.r0(other))
    seasonal = hbvjax.derive(hbvjax.load(EXAMPLES / "seasonal.toml"), seconds=60)
    assert seasonal.r0 is None and seasonal.r0_of_mean_rates == "beta*sigma/(k1*k2)"


def test_a_zero_that_makes_another_kind_of_model_is_kept_and_said():
    with pytest.warns(hbvjax.ModelWarning, match="only at v = 0"):
        derived = hbvjax.derive(hbvjax.load(EXAMPLES / "vaccination_control.toml"))
    assert derived.r0 == "beta/k1" and derived.transversality == {"S": "0", "I": "5", "R": "0"}
    assert derived.laws == {
        "v": "(lambda_S - lambda_R)*S/4000",
        "w": "(lambda_I - lambda_R)*I/1000",
    }


def test_a_formula_that_disagrees_is_never_shown(typed, monkeypatch):
    model, solved = typed(SEIR), disease_free.DiseaseFreeDeriver._root
    monkeypatch.setattr(
        disease_free.DiseaseFreeDeriver,
        "_root",
        lambda *given: solved(*given) * sympy.Rational(1001, 1000),
    )
    monkeypatch.setattr(
        reproduction_numbers.NextGeneration, "passed_on", lambda *given: sympy.Symbol("beta")
    )
    derived = hbvjax.derive(model)
    assert derived.disease_free is None and derived.r0 is None and derived.F is not None
    assert "did not agree" in derived.left_out["The disease-free state"]


def test_a_formula_that_takes_too_long_is_left_out_with_the_reason(typed, monkeypatch):
    def for_ever(*given):
        while True:
            pass

    monkeypatch.setattr(disease_free.DiseaseFreeDeriver, "_solved", for_ever)
    derived = hbvjax.derive(typed(SEIR), seconds=1.5)
    assert "within 1.5 seconds" in derived.left_out["The disease-free state"]
