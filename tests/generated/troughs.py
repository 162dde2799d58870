"""Random models with deep troughs, solved by every route and compared with SciPy in logarithms.

python tests/generated/troughs.py FIRST_SEED LAST_SEED

Thirty seeds in a row share their equations, and so their compiled programs.
"""

import collections
import dataclasses
import functools
import itertools
import sys
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import hbvjax
from hbvjax.runtime.flags import favour_quick_compilation
from hbvjax.uncertainty.draws import Draws

SEEDS_EACH = 30
TIMES = 6
UNDERFLOW = np.log(1e-250)


class Form(NamedTuple):
    stages: int  # of latency, all empty at the start
    virions: bool  # infection passes through a class that is cleared quickly
    mutant: bool  # a second strain, seeded from nothing at a tiny rate
    forcing: str  # none, seasons, a stretch of treatment, or an event


def form_of(seed):
    number = seed // SEEDS_EACH
    random = np.random.default_rng([number, 2])
    forcing = ("none", "treatment", "seasons", "event")[number % 4]
    return Form(
        int(random.choice([0, 0, 1, 3, 8])), *(random.uniform(size=2) < 0.35).tolist(), forcing
    )


def compartments_of(form):
    stages = [f"E{i}" for i in range(form.stages)]
    return ("S", "I", *stages, *["V"] * form.virions, *["M"] * form.mutant)


def moves(form, p, t, x, library):
    """(from, to, rate) of each flow. `p` and `x` are dictionaries."""
    beta = p["beta"]
    if form.forcing == "seasons":
        beta = beta * (1 + p["swing"] * library.cos(2 * np.pi * t / p["when"]))
    elif form.forcing == "treatment":
        beta = beta * (1 - p["effect"] * (t < p["when"]))
    chain = [f"E{i}" for i in range(form.stages)] + ["I"]
    source = x["V"] / p["burst"] if form.virions else x["I"]
    found = [
        (None, "S", p["mu"] * (p["size"] - x["S"])),
        ("S", chain[0], beta * x["S"] * source / p["size"]),
        *((a, b, form.stages * p["sigma"] * x[a]) for a, b in itertools.pairwise(chain)),
        ("I", None, p["gamma"] * x["I"]),
    ]
    if form.virions:
        found += [(None, "V", p["clear"] * p["burst"] * x["I"]), ("V", None, p["clear"] * x["V"])]
    if form.mutant:
        found += [
            (None, "M", p["mutation"] * x["I"]),
            ("S", "M", p["fitness"] * beta * x["S"] * x["M"] / p["size"]),
            ("M", None, p["gamma"] * x["M"]),
        ]
    return found


def values_of(seed):
    """The parameters, and the output times. Troughs reach from 1e-3 to below the least float."""
    random = np.random.default_rng([seed, 3])

    def between(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    gamma, r0, size = between(0.01, 100), between(1.5, 12), between(1, 1e9)
    mu = gamma * between(1.2e-4, 1e-2)
    end = between(1, 4) / (mu * r0)
    values = {
        **{"gamma": gamma, "beta": r0 * gamma, "mu": mu, "size": size},
        **{"sigma": gamma * between(0.5, 5), "clear": gamma * between(2, 2000)},
        **{"burst": between(1e-3, 1e4), "mutation": gamma * between(1e-25, 1e-6)},
        **{"fitness": between(0.7, 1.6), "swing": between(0.01, 0.3)},
        **{"when": end * between(0.02, 0.3), "effect": 1 - between(1e-4, 0.5)},
        **{"first": size * between(1e-9, 1e-2), "susceptible": size * between(1.2 / r0, 1)},
    }
    return values, np.sort(np.append(random.uniform(0.05 * end, end, TIMES - 1), end))


@functools.cache
def model_class(form):
    names = list(values_of(0)[0])

    def flows(self, t, x):
        p, state = self.parameters, {name: x[name] for name in self.compartments}
        return [hbvjax.Flow(*move) for move in moves(form, p, t, state, jnp)]

    attributes = {"compartments": compartments_of(form), "flows": flows}
    attributes["initial"] = lambda self: {"S": self.susceptible, "I": self.first}
    if form.forcing == "event":
        attributes["events"] = (hbvjax.Event(at="when", set={"I": "(1 - effect)*I"}),)
    attributes |= {"__annotations__": dict.fromkeys(names, float), **dict.fromkeys(names, 1.0)}
    return type(hbvjax.Model)("Generated", (hbvjax.Model,), attributes)


def in_logarithms(form, p, times):
    """The logarithm of each compartment at each time. Long doubles hold any trough."""
    names = compartments_of(form)

    def rates(t, y):
        change = dict.fromkeys((*names, None), 0 * y[0])
        for source, target, rate in moves(form, p, t, dict(zip(names, y, strict=True)), np):
            change[source], change[target] = change[source] - rate, change[target] + rate
        return np.array([change[name] for name in names])

    # Zero has no logarithm, so a first instant is taken by Euler's method. Its errors fade.
    instant = 1e-12 / p["gamma"]
    y = np.array([p["susceptible"], p["first"], *[0] * (len(names) - 2)], np.longdouble)
    for _ in range(32):
        y = y + instant / 32 * rates(0.0, y)
    logs, found = np.log(y).astype(float), []
    for first, last in itertools.pairwise([instant, *np.union1d(times, p["when"])]):

        def slopes(t, logs, first=first, last=last):
            y = np.exp(np.longdouble(logs))
            return (rates(np.clip(t, first, last * (1 - 1e-15)), y) / y).astype(float)

        longest = min(p["when"] / 4, 2 / p["gamma"])
        start = min(1e-2 * first, 1e-8 / p["gamma"], last - first)
        tolerances = {"rtol": 1e-12, "atol": 1e-11, "max_step": longest, "first_step": start}
        path = solve_ivp(slopes, (first, last), logs, "LSODA", **tolerances)
        assert path.success, path.message
        logs = path.y[:, -1].copy()
        if last == p["when"]:
            logs[1] += np.log(1 - p["effect"]) * (form.forcing == "event")
        else:
            found.append(logs)
    return np.array(found).T


def _rows(path):
    return jnp.stack([path.values[name] for name in path.values])


def _solved(model, times):
    return _rows(hbvjax.simulate(model, times))


def _last_log(beta, model, times):
    return jnp.log(hbvjax.simulate(model.replace(beta=beta), times).values["I"][-1])


_jitted, _slope = jax.jit(_solved), jax.jit(jax.grad(_last_log))
_mapped = jax.jit(jax.vmap(lambda b, m, t: _solved(m.replace(beta=b), t), (0, None, None)))
_fits = {}


def _problem(model, times, logs):
    free = {"beta": (0.5 * model.beta, 2 * model.beta)}
    return hbvjax.FitProblem(model, {"t": times, "y": logs}, observe={"y": "log(S)"}, free=free)


def _projected(problem, times):
    """Two draws at the model's own value. Any fit of these equations serves to carry them."""
    model = problem.model
    if type(model) not in _fits:
        early = problem.replace(data={"t": times * 1e-6, "y": np.zeros(TIMES)})
        _fits[type(model)] = hbvjax.fit(early, hbvjax.GWO(4, 1))
    fit = dataclasses.replace(_fits[type(model)], problem=problem, model=model)
    draws = Draws(fit, "nuts", {"beta": np.full((1, 2), model.beta)}, "", ())
    bands = hbvjax.project(draws, times, outputs=model.compartments).bands["baseline"]
    return np.array([band.median for band in bands.values()])


def verdicts(seed):
    """For each route, "right", "reported" or "wrong"; and the logarithm of the lowest output."""
    form, (values, times) = form_of(seed), values_of(seed)
    model, beta = model_class(form)(**values), values["beta"]
    exact, above, below = (
        in_logarithms(form, values | {"beta": beta * factor}, times)
        for factor in (1, 1 + 1e-6, 1 - 1e-6)
    )
    slopes = (above - below) / 2e-6  # in the logarithm of beta
    # A solve to 1e-6 is right if it is that of a beta within 1e-5, and a thousandth besides.
    allowed = 1e-3 + 1e-5 * np.maximum.accumulate(np.abs(slopes).max(0))

    def judged(found, right=exact, within=allowed):
        if not np.isfinite(found).all():
            return "reported"
        with np.errstate(all="ignore"):
            is_close = np.abs(np.log(found) - right) <= within
        are_tiny = (right < UNDERFLOW) & (np.abs(found) < 1e-249)
        return "right" if (is_close | are_tiny).all() else "wrong"

    def single():
        path = hbvjax.simulate(model, times)
        return judged(np.where(path.ok, _rows(path), np.nan))

    def gradient():
        if exact[1, -1] < UNDERFLOW:
            return "right"  # a logarithm of nothing is not asked for
        found, right = beta * float(_slope(beta, model, times)), slopes[1, -1]
        is_close = abs(found - right) <= 1e-3 * (1 + np.abs(slopes).max())
        return "right" if is_close else "wrong" if np.isfinite(found) else "reported"

    def loss():
        found = float(problem.loss())
        return "right" if found <= (allowed**2).sum() else "wrong" if found < np.inf else "reported"

    betas, problem = beta * np.array([1, 0.8, 1.3]), _problem(model, times, exact[0])
    routes = {
        "single": single,
        "batch": lambda: judged(_rows(hbvjax.simulate_batch(model, {"beta": betas}, times))[:, 0]),
        "jit": lambda: judged(_jitted(model, times)),
        "vmap": lambda: judged(_mapped(betas, model, times)[0]),
        "grad": gradient,
        "loss": loss,
        "projection": lambda: judged(_projected(problem, times)),
    }
    found = {}
    for name, route in routes.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", hbvjax.ModelWarning)
            try:
                found[name] = route()
            except hbvjax.ComputationError:
                found[name] = "reported"
    return found, exact.min()


if __name__ == "__main__":
    favour_quick_compilation()
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        found, lowest = verdicts(seed)
        counts.update(found.values())
        amiss = {name: verdict for name, verdict in found.items() if verdict != "right"}
        print(seed, form_of(seed), f"down to 1e{lowest / np.log(10):.0f}", amiss, flush=True)
        if (seed + 1) % SEEDS_EACH == 0:
            jax.clear_caches()
    print(dict(counts))
