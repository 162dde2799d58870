"""Methods, solvers, losses and intervals on a given number of devices, each under a time limit.

    python tests/runtime/matrix.py DEVICES [--whole]

Without --whole it runs every method and interval with the implicit solver, and a few with the
explicit one, which the other tests cover.
"""

import faulthandler
import itertools
import sys
import warnings

import numpy as np

import hbvjax
from hbvjax import Flow
from hbvjax.runtime.flags import favour_quick_compilation

SECONDS_EACH = 240
SOLVERS = ("implicit", "explicit")
LOSSES = (
    "poisson",
    "squares",
    "lognormal",
    "binomial",
    "negative_binomial",
    "gaussian",
    "integral",
)
METHODS = (
    hbvjax.Hybrid(),
    hbvjax.Optax(steps=300),
    hbvjax.GWO(iterations=40),
    hbvjax.DifferentialEvolution(iterations=30),
)
T = np.arange(1.0, 9)


class Decay(hbvjax.Model):
    compartments = ("I",)
    initial = {"I": 1000}
    gamma: float = 0.9

    def flows(self, t, x):
        return [Flow("I", None, self.gamma * x.I)]


def problem(solver, loss):
    counts = np.round(1000 * np.exp(-0.3 * T)) + 3 * (-1) ** T
    binomial = {"observe": {"y": "I/1000"}, "trials": {"y": "n"}} if loss == "binomial" else {}
    settings = {"observe": {"y": "I"}, "free": {"gamma": (0.05, 1)}} | binomial
    return hbvjax.FitProblem(
        Decay(), {"t": T, "y": counts, "n": 1000 + 0 * T}, loss=loss, solver=solver, **settings
    )


def estimate(label, function, *arguments, **options):
    """A deadlock inside XLA ignores signals, so the limit ends the whole process."""
    print(label, flush=True)
    faulthandler.dump_traceback_later(SECONDS_EACH, exit=True)
    return function(*arguments, **options)


def check(solver, loss, methods, sample):
    for method in (*methods, hbvjax.LevenbergMarquardt()):
        fit = estimate(f"{solver} {loss} {method.name}", hbvjax.fit, problem(solver, loss), method)
        assert abs(fit.parameters["gamma"] - 0.3) < 0.005 and fit.converged is not False
    if loss == "integral":
        return
    found = estimate(f"{solver} {loss} profile", hbvjax.profile, fit)["gamma"]
    ends = [(found.lower, found.upper)]
    ends.append(estimate(f"{solver} {loss} bootstrap", hbvjax.bootstrap, fit, 32).interval("gamma"))
    if sample:
        draws = estimate(f"{solver} {loss} nuts", hbvjax.nuts, fit, draws=50, warmup=100, chains=2)
        ends.append(draws.interval("gamma"))
    assert all(0.27 < low < fit.parameters["gamma"] < high < 0.33 for low, high in ends), ends


if __name__ == "__main__":
    favour_quick_compilation()
    hbvjax.use_devices(cores=int(sys.argv[1]))
    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    if "--whole" in sys.argv:
        for solver, loss in itertools.product(SOLVERS, LOSSES):
            check(solver, loss, METHODS, sample=True)
    else:
        check(SOLVERS[0], LOSSES[0], METHODS, sample=True)
        check(SOLVERS[1], LOSSES[3], METHODS[:1], sample=False)
