"""Models and helpers that several test files use."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import numpy as np
import pytest

import hbvjax
from hbvjax import Flow, Infection
from hbvjax.runtime.parallel import hardware as hardware_module

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
# From SciPy and CasADi alone: see reference_values/generate.py.
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())


class SIR(hbvjax.Model):
    compartments = ("S", "I", "R")
    infected = ("I",)
    initial = {"S": 990, "I": 10}
    beta: float = 0.5
    gamma: float = 0.25

    def flows(self, t, x):
        return [
            Infection("S", "I", self.beta * x.S * x.I / x.total, "cases"),
            Flow("I", "R", self.gamma * x.I),
        ]


class Line(hbvjax.Model):
    """y = a + b t, for which every statistical result has a closed form."""

    compartments = ("y",)
    a: float = 5.0
    b: float = 1.0

    def initial(self):
        return {"y": self.a}

    def flows(self, t, x):
        return [Flow(None, "y", self.b)]


class Exchange(hbvjax.Model):
    """A linear model, which is stiff if the exchange between A and B is fast."""

    compartments = ("A", "B")
    initial = {"A": 1, "B": 2}
    k: float = 1.0

    def flows(self, t, x):
        return [
            Flow("A", "B", self.k * x.A),
            Flow("B", "A", self.k * x.B),
            Flow("B", None, x.B / 9),
        ]


def exchanged(rates, times):
    """A, by the matrix exponential, for each rate of exchange."""
    from scipy.linalg import expm

    return np.array(
        [[expm(t * np.array([[-k, k], [k, -k - 1 / 9]]))[0] @ [1, 2] for t in times] for k in rates]
    )


def sir_by_scipy(times, beta=0.5, gamma=0.25, start=(990, 10, 0), method="DOP853"):
    from scipy.integrate import solve_ivp

    def rates(t, y):
        cases = beta * y[0] * y[1] / y.sum()
        return [-cases, cases - gamma * y[1], gamma * y[1]]

    atol = 1e-14 * min(value for value in start if value)
    return solve_ivp(rates, (0, times[-1]), start, method, times, rtol=1e-11, atol=atol).y


def late_log_infected(beta, gamma):
    """log I at t = 1000 in the case `decayed_output`, solved in that logarithm."""
    from scipy.integrate import solve_ivp

    def rates(t, y):
        return [-beta * y[0] * np.exp(y[1]), beta * y[0] - gamma]

    end = solve_ivp(rates, (0, 1000), [0.999, np.log(1e-3)], "DOP853", rtol=1e-11, atol=1e-12).y
    return end[1, -1] + np.log(1e4)


def write_model(folder, text):
    path = folder / "model.toml"
    path.write_text(textwrap.dedent(text), encoding="utf-8")
    return path


def case_path(name):
    (path,) = (ROOT / "tests").glob(f"*/cases/**/{name}.toml")
    return path


def case(name):
    return hbvjax.load(case_path(name))


def evaluated(text, derivation, values):
    """A derived text, read by SymPy's parser and not by ours. A list gives an array."""
    import sympy

    def value(one):
        names = {name: sympy.Symbol(f"x{place}") for place, name in enumerate(known)}
        words = re.sub(r"[^\W\d]\w*", lambda word: str(names.get(word[0], word[0])), one)
        numbers = {names[name]: float(known[name]) for name in known}
        return float(sympy.sympify(words, {"max": sympy.Max, "min": sympy.Min}).xreplace(numbers))

    known = dict(values)
    for name, meaning in derivation.abbreviations.items():
        known[name] = value(meaning)
    return np.vectorize(value, otypes=[float])(text)


def numbers(mapping):
    return {name: float(np.ravel(value)[-1]) for name, value in mapping.items()}


@contextlib.contextmanager
def compilations():
    compiled = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            compiled.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def program(*names):
    """The path of a program. CI installs each one; elsewhere its test may be skipped."""
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not installed")
    return path


def run_python(code, **environment):
    """In a new process, with none of the settings that this one's JAX has."""
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(
        command, env=clean | environment, capture_output=True, text=True, timeout=300
    )


class Contagious(hbvjax.Model):
    """SIS with transmission beta (1 + nu I), after van den Driessche and Watmough (2000).

    Endemic states solve beta (1 + nu I)(1 - I) = 1: a fold at beta = 4 nu / (1 + nu)^2 if nu > 1.
    """

    compartments = ("S", "I")
    infected = ("I",)
    initial = {"S": 0.9, "I": 0.1}
    beta: float = 0.8
    nu: float = 4.0

    def flows(self, t, x):
        return [
            Infection("S", "I", self.beta * (1 + self.nu * x.I) * x.S * x.I),
            Flow("I", "S", x.I),
        ]


def seeded_by_a_chain(stages):
    """A model whose strain M is seeded from the tenth stage of a chain, and grows for a while."""
    equations = "\n".join(f'E{i} = "E{i - 1} - E{i}"' for i in range(1, stages))
    return f"""
        compartments = {{ E0 = 1e6, {", ".join(f"E{i} = 0" for i in range(1, stages))}, M = 0 }}
        parameters = {{ growth = 200, on = 0, off = 0.5 }}
        [equations]
        E0 = "-E0"
        {equations}
        M = "1e-12*E9 + growth*M*(t >= on)*(t < off)"
    """


_in_cache_keys = jax.make_user_context()


@contextlib.contextmanager
def as_on_a_gpu(memory=16 * 2**30):
    with pytest.MonkeyPatch.context() as patch, _in_cache_keys(memory):
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(hardware_module, "_memory_of", lambda device: memory)
        yield
