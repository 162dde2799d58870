"""How often 95% profile intervals cover the truth, over 200 synthetic SIR outbreaks.

python experiments/interval_coverage.py [--write]
"""

import sys
import warnings

import numpy as np
from pages import DOCS, markdown_table, publish

import hbvjax

SETS, DAYS = 200, np.arange(1.0, 15)
TRUTH = {"beta": 1.7, "gamma": 0.45, "r0": 1.7 / 0.45}


def main() -> None:
    hbvjax.use_devices()
    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    model = hbvjax.load(DOCS.parent / "examples" / "boarding_school.toml")
    model = model.replace(beta=TRUTH["beta"], gamma=TRUTH["gamma"])
    mean, random, rows = hbvjax.simulate(model, DAYS).values["I"], np.random.default_rng(0), []
    noises = {
        "poisson": lambda: random.poisson(mean),
        "gaussian": lambda: random.normal(mean, 15),
    }
    for loss, draw in noises.items():
        covered = []
        for _ in range(SETS):
            problem = model.fit_problem().replace(data={"t": DAYS, "in_bed": draw()}, loss=loss)
            found = hbvjax.profile(hbvjax.fit(problem, "lm"))
            covered.append([found[n].lower <= v <= found[n].upper for n, v in TRUTH.items()])
        rows.append([loss, *(f"{share:.1%}" for share in np.mean(covered, axis=0))])
    table = markdown_table(["Noise", *TRUTH], rows)
    publish("uncertainty.md", "coverage", table, "--write" in sys.argv)


if __name__ == "__main__":
    main()
