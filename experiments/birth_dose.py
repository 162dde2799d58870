"""Hepatitis B to 2030 with and without the birth dose, by examples/hbv_ages.toml.

Nearly every value in that file is assumed, so this shows the method and forecasts no country.
"""

from pathlib import Path

import numpy as np
from pages import markdown_table

import hbvjax

MODEL = Path(__file__).parents[1] / "examples" / "hbv_ages.toml"
OUTPUTS = {
    "Carriers under five, %": "100*under_five",
    "Carriers of all ages, %": "100*prevalence",
    "New carriers in 2030": "incidence(new_carriers)",
}


def projected(model: hbvjax.Model) -> dict[str, float]:
    values = hbvjax.simulate(model, np.array([2029.0, 2030.0]), outputs=OUTPUTS).values
    return {name: float(path[-1]) for name, path in values.items()}


def main() -> None:
    model = hbvjax.load(MODEL)
    runs = [projected(model), projected(model.replace(birth_dose=0))]
    rows = [
        [name, *(f"{run[name]:,.{0 if run[name] > 100 else 2}f}" for run in runs)]
        for name in OUTPUTS
    ]
    print(markdown_table(["In 2030", "With the birth dose", "Without"], rows))


if __name__ == "__main__":
    main()
