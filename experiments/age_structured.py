"""Hepatitis B in 16 age groups with a contact matrix: 96 compartments, each flow stated once.

Every value is assumed, the contact matrix included, and the data are synthetic.
"""

import time
from typing import Any

import numpy as np

import hbvjax
from hbvjax import Flow, Infection, parameter, stratify

AGES = np.arange(0, 80, 5)
CLASSES = S, V, L, A, C, R = [stratify(name, AGES) for name in "SVLACR"]
CONTACTS = 0.02 + 0.3 * np.exp(-np.abs(AGES[:, None] - AGES) / 5)
BECOMES_CHRONIC = 0.05 + 0.6 * np.exp(-AGES / 4)
AGEING = 1 / 5
PEOPLE = 1e6 * np.exp(-AGES / 25)


class AgeStructured(hbvjax.Model):
    compartments = tuple(name for group in CLASSES for name in group)
    infected = L + A + C
    initial = {
        name: share * people
        for group, share in ((S, 0.55), (C, 0.1), (R, 0.35))
        for name, people in zip(group, PEOPLE, strict=True)
    }
    span = (0.0, 30.0)
    time_unit = "year"

    beta: float = parameter(4.0, "transmission per unit of contact", "assumed")
    carriers: float = parameter(0.16, "infectiousness of carriers, relative to acute", "assumed")
    births: float = parameter(200_000.0, "births a year", "assumed")
    coverage: float = parameter(0.3, "share vaccinated at birth", "assumed", range=(0, 1))
    onset: float = parameter(6.0, "latent to acute", "assumed")
    resolution: float = parameter(4.0, "exit from acute infection", "assumed")
    clearance: float = parameter(0.02, "recovery of carriers", "assumed")
    mu: float = parameter(0.03, "death rate", "assumed")

    def definitions(self, t: Any, x: Any) -> dict[str, Any]:
        return {"prevalence": x[C].sum() / x.total, "in_children": x[C[0]] / self._alive(x)[0]}

    def _alive(self, x: Any) -> Any:
        return sum(x[group] for group in CLASSES)

    def flows(self, t: Any, x: Any) -> list[Flow]:
        force = self.beta * (CONTACTS @ ((x[A] + self.carriers * x[C]) / self._alive(x)))
        return [
            Flow(None, S[0], (1 - self.coverage) * self.births),
            Flow(None, V[0], self.coverage * self.births),
            Infection(S, L, force * x[S]),
            Flow(L, A, self.onset * x[L]),
            Flow(A, C, self.resolution * BECOMES_CHRONIC * x[A]),
            Flow(A, R, self.resolution * (1 - BECOMES_CHRONIC) * x[A]),
            Flow(C, R, self.clearance * x[C]),
            *(Flow(group[:-1], group[1:], AGEING * x[group[:-1]]) for group in CLASSES),
            *(Flow(group, None, self.mu * x[group]) for group in CLASSES),
        ]


def synthetic_problem() -> hbvjax.FitProblem:
    """The model's own prevalences with 2% noise, to be fitted from other values."""
    years, names = np.arange(2.0, 31.0, 2), ("prevalence", "in_children")
    truth, random = hbvjax.simulate(AgeStructured(), years).values, np.random.default_rng(0)
    data = {name: truth[name] * random.lognormal(0, 0.02, len(years)) for name in names}
    return hbvjax.FitProblem(
        AgeStructured(beta=2.0, coverage=0.6),
        {"year": years, **data},
        observe={name: name for name in names},
        free={"beta": (1, 10), "coverage": (0, 0.9)},
        loss="lognormal",
    )


def main() -> None:
    hbvjax.use_devices()
    started = time.perf_counter()
    print(f"R0 = {hbvjax.r0(AgeStructured()):.4f}")
    result = hbvjax.fit(synthetic_problem())
    print(result.to_frame().to_string(index=False))
    print(f"True values: beta = 4, coverage = 0.3. Took {time.perf_counter() - started:.0f} s.")


if __name__ == "__main__":
    main()
