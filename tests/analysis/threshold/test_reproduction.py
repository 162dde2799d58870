import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SIR, numbers

import hbvjax
from hbvjax import ComputationError, Flow, Infection, InputError
from hbvjax.analysis.threshold.perron import spectral_radius


class SEIR(hbvjax.Model):
    compartments = ("S", "E", "I", "R")
    infected = ("E", "I")
    initial = {"S": 10, "I": 1}
    beta: float = 0.002
    sigma: float = 0.3
    mu: float = 0.02

    def flows(self, t, x):
        return [
            Flow(None, "S", 5.0),
            Infection("S", "E", self.beta * x.S * x.I),
            Flow("E", "I", self.sigma * x.E),
            Flow("I", "R", 0.1 * x.I),
            *(Flow(name, None, self.mu * x[name]) for name in self.compartments),
        ]


class TwoGroups(hbvjax.Model):
    """Closed, with F = [[aa, ab], [ba, bb]] only if each group gets its own infected back."""

    compartments = ("S1", "I1", "S2", "I2")
    infected = ("I1", "I2")
    initial = {"S1": 0.5, "I1": 0.5, "S2": 0.99, "I2": 0.01}
    aa: float = 0.0
    ab: float = 2.0
    ba: float = 8.0
    bb: float = 0.0

    def flows(self, t, x):
        return [
            Infection("S1", "I1", x.S1 * (self.aa * x.I1 + self.ab * x.I2)),
            Infection("S2", "I2", x.S2 * (self.ba * x.I1 + self.bb * x.I2)),
            Flow("I1", "S1", x.I1),
            Flow("I2", "S2", x.I2),
        ]


def with_equations(typed, S, I, new="b*S*I", extra=""):
    return typed(f"""
        infected = ["I"]
        compartments = {{ S = "N0", I = 1 }}
        parameters = {{ b = 0.01, N0 = 99, K = 1e6 }}
        equations = {{ S = "{S}", I = "{I}" }}
        new_infections = {{ I = "{new}" }}
        {extra}
    """)


def test_closed_sir():
    assert hbvjax.r0(SIR()) == pytest.approx(2)
    state = hbvjax.disease_free(SIR())
    assert state.state == pytest.approx({"S": 1000, "I": 0, "R": 0}) and not state.stable
    assert hbvjax.disease_free(SIR(beta=0.2)).stable
    assert hbvjax.endemic(SIR()) == ()


@pytest.mark.long
def test_r0_and_its_hessian_match_the_closed_form():
    def closed(p):
        return p[0] * 5 / p[2] * p[1] / ((p[1] + p[2]) * (0.1 + p[2]))

    def general(p):
        return hbvjax.r0(SEIR(*p))

    p = jnp.array([0.002, 0.3, 0.02])
    np.testing.assert_allclose(jax.jit(jax.hessian(general))(p), jax.hessian(closed)(p), 1e-7, 1e-7)
    mus = np.geomspace(1e-6, 1, 9)
    batch = hbvjax.r0_batch(SEIR(), {"mu": mus}, indices=True)
    np.testing.assert_allclose(batch.r0, [closed([0.002, 0.3, mu]) for mu in mus], rtol=1e-9)
    expected = -1 - mus / (0.3 + mus) - mus / (0.1 + mus)
    np.testing.assert_allclose(batch.sensitivity["mu"], expected, rtol=1e-7)


def test_a_periodic_matrix_and_identical_groups():
    assert hbvjax.r0(TwoGroups()) == pytest.approx(4)
    assert numbers(hbvjax.sensitivity(TwoGroups())) == pytest.approx(
        {"aa": 0, "ab": 0.5, "ba": 0.5, "bb": 0}
    )
    twins = TwoGroups(3, 0, 0, 3)
    assert hbvjax.r0(twins) == pytest.approx(3)
    assert numbers(hbvjax.sensitivity(twins)) == pytest.approx(
        {"aa": 0.5, "ab": 0, "ba": 0, "bb": 0.5}
    )
    assert np.isfinite(jax.hessian(spectral_radius)(3 * jnp.eye(2))).all()


def test_the_spectral_radius_matches_numpy():
    random = np.random.default_rng(0)
    sparse = random.uniform(size=(300, 3, 3)) < 0.5
    matrices = random.lognormal(0, 2, (300, 3, 3)) * sparse
    matrices[:3] = [
        [[0, 2, 0], [0, 0, 3], [4.5, 0, 0]],
        np.zeros((3, 3)),
        [[2, 1, 0], [0, 2, 0], [0, 0, 1]],
    ]
    expected = np.abs(np.linalg.eigvals(matrices)).max(1)
    np.testing.assert_allclose(jax.vmap(spectral_radius)(matrices), expected, rtol=1e-8, atol=1e-9)


def test_the_spectral_radius_does_not_depend_on_units():
    random = np.random.default_rng(1)
    matrices = random.lognormal(0, 1, (100, 3, 3)) * (random.uniform(size=(100, 3, 3)) < 0.6)
    units = 10 ** random.uniform(-12, 12, (100, 3, 1))
    found = jax.vmap(spectral_radius)(matrices * units / units.swapaxes(1, 2))
    np.testing.assert_allclose(found, np.abs(np.linalg.eigvals(matrices)).max(1), 1e-8, 1e-9)


@pytest.mark.long
def test_a_population_above_its_allee_threshold_rises_to_its_capacity(typed):
    model = with_equations(typed, "S*(S/90 - 1)*(1 - S/K) - b*S*I", "b*S*I - I")
    assert hbvjax.r0(model) == pytest.approx(1e4)


def test_indices_pass_through_a_conserved_total(typed):
    indices = hbvjax.sensitivity(with_equations(typed, "I - b*S*I", "b*S*I - I"))
    assert numbers(indices) == pytest.approx({"b": 1, "N0": 0.99, "K": 0})


def test_logistic_growth_settles_at_its_capacity(typed):
    found = hbvjax.analyse(with_equations(typed, "0.1*S*(1 - S/K) - b*S*I", "b*S*I - I"))
    assert found.r0 == pytest.approx(1e4)
    assert found.sensitivity == pytest.approx({"b": 1, "N0": 0, "K": 1}, abs=1e-7)


def test_a_model_may_state_its_own_disease_free_state(typed):
    model = with_equations(typed, "-b*S*I", "b*S*I - I", extra='disease_free = { S = "2*N0" }')
    assert hbvjax.r0(model) == pytest.approx(1.98)


@pytest.mark.parametrize(
    ("S", "I", "new", "message"),
    [
        ("1 - b*S*I", "b*S*I - I", "b*S*I", "no disease-free state"),
        ("0.1*S - b*S*I", "b*S*I - I", "b*S*I", "no disease-free state"),
        ("-0.1*S - b*S*I", "b*S*I - I", "b*S*I", "no disease-free state"),
        ("-b*S*I", "b*S*I - I + 1", "b*S*I", "imported cases"),
        ("-b*S*I", "b*S*I", "b*S*I", "singular"),
        ("-b*S*I^0.5", "b*S*I^0.5 - I", "b*S*I^0.5", "not linear"),
    ],
)
def test_an_undefined_r0_says_why(typed, S, I, new, message):
    with pytest.raises(ComputationError, match=message):
        hbvjax.r0(with_equations(typed, S, I, new))


def test_no_infected_classes():
    class Plain(SIR):
        infected = ()

    with pytest.raises(InputError, match="no infected compartments"):
        hbvjax.r0(Plain())


def test_a_model_that_changes_in_time_must_be_held(typed):
    seasonal = with_equations(
        typed, "-b*(1 + cos(t))*S*I", "b*(1 + cos(t))*S*I - I", "b*(1 + cos(t))*S*I"
    )
    for model in (seasonal, SIR().replace(beta=hbvjax.Steps([0, 5], [0.5, 1]))):
        with pytest.raises(InputError, match="changes in time"):
            hbvjax.r0(model)
    assert hbvjax.r0(seasonal.at(np.pi / 3)) == pytest.approx(1.5)


def test_the_closed_form_is_the_textbooks():
    import sympy

    S, beta, sigma, mu = sympy.symbols("S beta sigma mu")
    expected = beta * S * sigma / ((sigma + mu) * (sympy.Rational(1, 10) + mu))
    assert sympy.simplify(hbvjax.r0_formula(SEIR()) - expected) == 0


def test_no_loop_runs_to_its_limit_for_a_value_that_is_not_a_number(monkeypatch):
    """An idle member of a batch is NaN, and all the others would wait for it."""
    rounds, plain_loop = [], jax.lax.while_loop

    def counting_loop(goes_on, step, first):
        count, last = plain_loop(
            lambda now: goes_on(now[1]), lambda now: (now[0] + 1, step(now[1])), (0, first)
        )
        jax.debug.callback(lambda count: rounds.append(int(count)), count)
        return last

    class Fresh(SEIR):  # so that it is traced with this loop
        pass

    monkeypatch.setattr(jax.lax, "while_loop", counting_loop)
    value = jax.jit(lambda mu: hbvjax.r0(Fresh(mu=mu)))(np.nan)
    radius = jax.jit(jax.grad(spectral_radius))(np.full((7, 7), np.nan))
    jax.effects_barrier()
    assert np.isnan(value) and np.isnan(radius).all()
    assert len(rounds) >= 2 and max(rounds) <= 1
