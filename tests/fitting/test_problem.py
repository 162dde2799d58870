import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from support import SIR, Line, sir_by_scipy

import hbvjax
from hbvjax import FitProblem, InputError

T = np.array([1.0, 2, 4, 5, 7, 9])
Y = np.array([3.0, 12, 6, 17, 7, 22])
MEAN = 5 + T


def line(y=Y, t=T, **options):
    settings = {"observe": {"y": "y"}, "free": {"a": (0, 50), "b": (0, 5)}} | options
    return FitProblem(Line(), {"t": t, "y": y, "n": np.full(len(t), 40)}, **settings)


def best_size():
    def nll(log_size):
        size = np.exp(log_size)
        return -stats.nbinom.logpmf(Y, size, size / (size + MEAN)).sum()

    return optimize.minimize_scalar(nll, bounds=(-5, 10), options={"xatol": 1e-9}).fun


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, ((Y - MEAN) ** 2).sum()),
        ({"weights": {"y": 3}}, 3 * ((Y - MEAN) ** 2).sum()),
        ({"loss": "gaussian", "noise": 2}, -stats.norm.logpdf(Y, MEAN, 2).sum()),
        (
            {"loss": "gaussian"},
            -stats.norm.logpdf(Y, MEAN, np.sqrt(np.mean((Y - MEAN) ** 2))).sum(),
        ),
        ({"loss": "lognormal", "noise": 0.3}, -stats.lognorm.logpdf(Y, 0.3, scale=MEAN).sum()),
        ({"loss": "poisson"}, -stats.poisson.logpmf(Y, MEAN).sum()),
        (
            {"loss": "negative_binomial", "noise": 4},
            -stats.nbinom.logpmf(Y, 4, 4 / (4 + MEAN)).sum(),
        ),
        ({"loss": "negative_binomial"}, best_size()),
        (
            {"loss": "binomial", "trials": {"y": "n"}, "observe": {"y": "y/50"}},
            -stats.binom.logpmf(Y, 40, MEAN / 50).sum(),
        ),
        (
            {"loss": "integral"},
            integrate.quad(lambda t: (5 + t - np.interp(t, T, Y)) ** 2, 1, 9, points=T[1:-1])[0],
        ),
    ],
    ids=lambda value: "-".join(map(str, value.values()))[:30] if isinstance(value, dict) else "",
)
def test_losses_match_scipy(options, expected):
    assert line(**options).loss() == pytest.approx(expected, rel=1e-9)


def test_blanks_are_left_out_and_rows_may_be_unsorted():
    data = pd.DataFrame({"t": T[::-1], "y": np.where(T == 4, np.nan, Y)[::-1]})
    problem = FitProblem(Line(), data, observe={"y": "y"}, free={"a": (0, 9)})
    assert problem.loss() == pytest.approx(((Y - MEAN)[T != 4] ** 2).sum())


def test_poisson_at_zero_mean_and_count():
    value, slope = jax.value_and_grad(line(0 * Y, loss="poisson").loss)({"a": 0.0, "b": 0.0})
    assert value == 0 and slope == pytest.approx({"a": 6, "b": T.sum()})


def test_a_failed_solve_has_infinite_loss():
    problem = FitProblem(
        SIR(), {"t": T, "I": Y}, observe={"I": "I"}, free={"beta": (0, 1)}, solver="explicit"
    )
    losses = jax.vmap(lambda b: problem.loss({"beta": b}))(np.array([0.5, 1e12, np.nan]))
    assert losses.tolist() == [pytest.approx(((sir_by_scipy(T)[1] - Y) ** 2).sum()), np.inf, np.inf]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y + 0.5, {"loss": "poisson"}, "3.5 at time 1.*whole numbers"),
        (-Y, {"loss": "negative_binomial"}, "whole numbers"),
        (Y - 3, {"loss": "lognormal"}, "above zero"),
        (Y, {"loss": "binomial"}, "trials"),
        (Y, {"loss": "poison"}, "Did you mean 'poisson'"),
        (Y, {"free": {"a": (2, 1)}}, "reversed"),
        (Y, {"free": {"a": hbvjax.Free(0, 1, log=True)}}, "above zero"),
        (Y, {"t": T + 1990}, "origin"),
        (Y, {"t": T // 3}, "repeat"),
        (Y, {"t": np.array([50.0, 51, 52, 1, 2, 3])}, "start again"),
        (Y * np.nan, {}, "no values"),
    ],
)
def test_bad_problems_are_refused(y, options, message):
    with pytest.raises(InputError, match=message):
        line(y, **options)


def test_more_parameters_than_points_is_said():
    assert "more free parameters (2) than data points (1)" in line(Y[:1], T[:1]).warnings[0]


@pytest.mark.long
@pytest.mark.warns("period_assumed")
def test_incidence_reporting_fraction_initial_value_and_two_series(typed):
    model = typed("""
        compartments = { S = "1000 - I0", I = "I0", R = 0 }
        parameters = { beta = 1, I0 = 1, rho = 1 }
        flows = [
            { name = "cases", from = "S", to = "I", rate = "beta*S*I/1000" },
            { from = "I", to = "R", rate = "I/4" },
        ]
    """)
    t = np.array([3.0, 4, 9, 15, 22, 30])
    S, I, _ = sir_by_scipy(t)
    reported = -0.3 * np.diff(S, prepend=990)
    reported[2] = np.nan  # its interval must not be added to the next
    problem = FitProblem(
        model,
        {"t": t, "reported": reported, "ill": I},
        observe={"reported": "rho*incidence(cases)", "ill": "I"},
        free={"beta": (0.1, 2), "rho": (0, 1), "I0": hbvjax.Free(0.1, 100, log=True)},
        weights={"ill": 0.1},
    )
    assert hbvjax.fit(problem, "lm").parameters == pytest.approx(
        {"beta": 0.5, "rho": 0.3, "I0": 10}, rel=1e-4
    )
    fixed = problem.replace(data={"t": t, "reported": 0 * t, "ill": I}, interval=1)
    cases = sir_by_scipy(t - 1)[0] - S
    assert fixed.loss({"beta": 0.5, "I0": 10}) == pytest.approx((cases**2).sum(), rel=1e-4)


@pytest.mark.exhaustive
@pytest.mark.warns("negative_compartment")
def test_compartments_stay_non_negative_unless_told_otherwise():
    problem = line(6 - T, free={"b": (-5, 5)})
    guarded, free = (hbvjax.fit(problem.replace(non_negative=rule), "lm") for rule in (True, False))
    assert not guarded.negative and guarded.parameters["b"] == pytest.approx(-5 / 9, rel=0.01)
    assert free.negative and any("turns negative" in note for note in free.warnings)
