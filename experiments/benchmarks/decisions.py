"""Burkina Faso to 2030: four scenarios beside the baseline, with economics and targets."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .burkina import Setup
from .peers import first_and_warm

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "burkina_faso.toml"
TIMES = np.arange(2026.0, 2031)
OUTPUTS = ("infected", "incidence(chronic_cases)", "incidence(hbv_deaths)")


def scenarios(setup: Setup, draws: int) -> dict[str, Any]:
    """The example's six fitted parameters are drawn too, within 10% of its estimates."""
    import hbvjax
    from hbvjax.decisions.stated import stated_decision

    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    model = hbvjax.load(EXAMPLE)
    names = ("lam1", "lam2", "beta1", "beta2", "gamma_a", "gamma_c")
    fitted = dict(zip(names, (0.31, 0.157, 0.142, 0.069, 0.302, 0.054), strict=True))
    uncertain = {name: f"uniform({0.9 * one}, {1.1 * one})" for name, one in fitted.items()}
    uncertain |= stated_decision(model).uncertain
    four = {**model.scenarios(), "vaccination": {f"theta{i}": f"2*theta{i}" for i in (1, 2, 3)}}

    def run() -> None:
        hbvjax.project(model, TIMES, four, outputs=OUTPUTS, uncertain=uncertain, runs=draws)

    numbers = draws * (len(four) + 1) * len(TIMES) * (len(OUTPUTS) + 2)  # with cost and burden
    return first_and_warm(run) | {"paths": 8e-6 * numbers}
