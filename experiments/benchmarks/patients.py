"""Fits with random effects, and structural identifiability."""

import importlib
import os
import time
from typing import Any

import numpy as np

import hbvjax
from hbvjax import Flow, Free

from .peers import first_and_warm

HOURS = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])


class Oral(hbvjax.Model):
    """One compartment with absorption, in mg, kg, L and hours."""

    compartments = ("gut", "body")
    dose: float = 4.5
    weight: float = 70.0
    ka: float = 1.0
    V: float = 40.0
    CL: float = 2.0

    def initial(self) -> dict[str, float]:
        return {"gut": self.dose * self.weight}

    def flows(self, t: Any, x: Any) -> list[Flow]:
        return [Flow("gut", "body", self.ka * x.gut), Flow("body", None, self.CL / self.V * x.body)]


def synthetic(count: int) -> dict[str, np.ndarray]:
    """Draw a study like that of theophylline, at its estimates."""
    random = np.random.default_rng(0)
    ka, volume, clearance = np.exp(
        random.normal(np.log([1.6, 32, 2.75]), [0.64, 0.14, 0.27], (count, 3))
    ).T[..., None]
    weight, t = random.uniform(55, 85, (count, 1)), HOURS * random.uniform(0.95, 1.05, (count, 11))
    rate = clearance / volume
    level = 4.5 * weight * ka / (volume * (ka - rate)) * (np.exp(-rate * t) - np.exp(-ka * t))
    columns = {"subject": np.arange(count)[:, None], "hour": t, "weight": weight, "dose": 4.5}
    columns["conc"] = random.normal(level, 0.7)
    return {name: np.broadcast_to(one, t.shape).ravel() for name, one in columns.items()}


def population(_: Any, count: int | None) -> dict[str, Any]:
    """The default fit, with all its checks. Without a count, of the file in $THEOPHYLLINE."""
    if count is None and "THEOPHYLLINE" not in os.environ:
        return {}
    data = (
        synthetic(count)
        if count
        else hbvjax.read_table(os.environ["THEOPHYLLINE"], time="hour", by="subject")
    )
    bounds = {"ka": (0.2, 30), "V": (8, 150), "CL": (0.3, 20)}
    problem = hbvjax.FitProblem(
        Oral(),
        data,
        observe={"conc": "body/V"},
        free={name: Free(*own, varies="lognormal") for name, own in bounds.items()},
        time="hour",
        by="subject",
        covariates=["dose", "weight"],
        loss="gaussian",
    )
    found, best = first_and_warm(lambda: hbvjax.fit(problem)), hbvjax.fit(problem)
    return found | {"log_likelihood": best.log_likelihood, "error": best.log_likelihood_error}


def identify(_: Any) -> dict[str, Any]:
    """The Burkina Faso model's 21 free parameters and 9 initial values, in a first call."""
    importlib.import_module("hbvjax.fitting.structural.analysis")
    model = hbvjax.load("kiemtore2024")
    unknowns, started = [*model.fit_problem().free, *model.compartments], time.perf_counter()
    rank = hbvjax.identify(model, unknowns=unknowns).rank
    return {"first": time.perf_counter() - started, "rank": rank}
