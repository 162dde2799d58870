"""The probability of extinction and the growth exponent, against closed forms."""

import jax
import numpy as np
import pytest
from support import EXAMPLES, SIR, case

import hbvjax
from hbvjax import InputError


@pytest.mark.parametrize(
    ("name", "expected"), [("extinction_carriers", 0.39089652), ("extinction_vector", 0.34074286)]
)
def test_extinction_with_several_types(name, expected):
    assert hbvjax.analyse(case(name), only="chance").extinction == pytest.approx(expected, abs=1e-8)


def test_extinction_and_its_derivatives_in_closed_form():
    def chance(beta):
        return hbvjax.extinction(SIR(beta=beta).replace(I=3))

    betas = np.array([0.1, 0.25, 0.2500001, 0.5, 40])
    exact = np.minimum(1, 0.25 / betas) ** 3
    np.testing.assert_allclose(jax.vmap(chance)(betas), exact, rtol=1e-8)
    slopes = jax.vmap(jax.grad(chance))(betas[[0, 3, 4]])
    np.testing.assert_allclose(slopes, (-3 * exact / betas * (betas > 0.25))[[0, 3, 4]], rtol=1e-9)
    assert jax.hessian(chance)(0.5) == pytest.approx(12 * 0.125 / 0.25)
    assert hbvjax.extinction(SIR().replace(I=0)) == 1


def test_a_virion_that_is_used_up_by_infecting(typed):
    model = typed("""
        infected = ["I", "V"]
        compartments = { T = 1000, I = 0, V = 4 }
        parameters = { b = 0.001, d = 0.5, p = 10, c = 3 }
        equations = { T = "-b*T*V", I = "b*T*V - d*I", V = "p*I - c*V - b*T*V" }
        new_infections = { I = "b*T*V" }
        disease_free = { T = 1000 }""")
    # Pearson, Krapivsky and Perelson (2011): a share 1/4 infects, and a cell makes 20.
    assert hbvjax.extinction(model) == pytest.approx((1 - 1 / 4 + 1 / 20) ** 4)


def test_a_strain_that_cannot_grow_surely_dies_out(typed):
    model = typed("""
        infected = ["I", "J"]
        compartments = { S = 995, I = 2, J = 3 }
        flows = [
            { from = "S", to = "I", rate = "3*S*I/total", infection = true },
            { from = "S", to = "J", rate = "S*J/total", infection = true },
            { from = "I", to = "S", rate = "I" },
            { from = "J", to = "S", rate = "J" },
        ]""")
    assert hbvjax.extinction(model) == pytest.approx(1 / 9, rel=1e-6)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: SIR().replace(S=0.99, I=0.01), "proportions"),
        (lambda: hbvjax.load(EXAMPLES / "seasonal.toml"), "constant rates"),
        (lambda: hbvjax.load(EXAMPLES / "hbv_delay.toml"), "has delays"),
        (lambda: case("growth_exponent"), "Use growth_exponent"),
    ],
)
def test_where_there_is_no_branching_process(model, message):
    with pytest.raises(InputError, match=message):
        hbvjax.extinction(model())


@pytest.mark.warns("section_left_out")
def test_analyse_says_why_a_model_in_counts_has_no_extinction(typed):
    model = typed("""
        infected = ["I"]
        compartments = { S = 98, I = 2 }
        flows = [
            { from = "S", to = "I", rate = "0.03*S*I", infection = true },
            { from = "I", to = "S", rate = "2*I" },
            { from = "I", to = "S", rate = "-0.5*I" },
        ]""")
    result = hbvjax.analyse(model, only="chance")
    assert result.extinction is None and "no branching process" in " ".join(result.warnings)


def test_a_model_in_proportions_is_analysed_as_before():
    result = hbvjax.analyse(SIR().replace(S=0.99, I=0.01))
    assert result.extinction is None and not result.left_out


@pytest.mark.optimised
def test_the_growth_exponent_has_the_sign_that_the_usual_rule_misses():
    result = hbvjax.analyse(case("growth_exponent"), only="chance")
    assert abs(result.growth_exponent - 0.1226331) < 4 * result.growth_exponent_error < 0.01
    assert result.extinction is None


NOISY = """
    infected = ["I"]
    compartments = {{ S = 1, I = 0.01 }}
    equations = {{ S = "0.5 - 0.5*S - {beta}*I", I = "{beta}*I - I" }}
    new_infections = {{ I = "{beta}*I" }}
    noise = [{noise}]
"""


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("beta", "noise", "expected"),
    [
        ("1.2*S", '{ S = "-0.8*S*I", I = "0.8*S*I" }', 0.2 - 0.32),
        # S has an inverse gamma distribution, whose second moment is 1/(1 - 0.3^2).
        ("1.2*S^2", '{ S = "0.3*S" }', 1.2 / 0.91 - 1),
    ],
)
@pytest.mark.long
def test_growth_exponents_in_closed_form(typed, beta, noise, expected):
    found = hbvjax.growth_exponent(typed(NOISY.format(beta=beta, noise=noise)))
    assert abs(found.value - expected) < 4 * found.error + 1e-12 < 0.02
    assert found.without_noise == pytest.approx(0.2)


def test_noise_that_has_no_growth_rate_is_refused(typed):
    for noise in ("0.1", '"sqrt(I)"'):
        with pytest.raises(InputError, match="not proportional"):
            hbvjax.growth_exponent(typed(NOISY.format(beta="S", noise=f"{{ I = {noise} }}")))
    with pytest.raises(InputError, match="no noise"):
        hbvjax.growth_exponent(SIR())
