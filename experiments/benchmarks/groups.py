"""Hepatitis B in age groups, as a Python class and as a model file. Every value is assumed."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import hbvjax
from hbvjax import Flow, Infection, parameter, stratify

AGES = np.arange(0, 80, 5)
CLASSES = S, V, L, A, C, R = [stratify(name, AGES) for name in "SVLACR"]
AGEING = 1 / 5


def contacts(ages: np.ndarray) -> np.ndarray:
    return (0.02 + 0.3 * np.exp(-np.abs(ages[:, None] - ages) / 5)) * len(AGES) / len(ages)


CONTACTS = contacts(AGES)
BECOMES_CHRONIC = 0.05 + 0.6 * np.exp(-AGES / 4)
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


def as_file(folder: Path, count: int = len(AGES)) -> hbvjax.Model:
    """The same model. With more groups they are narrower, but people age through them as slowly."""
    ages = np.arange(count) * 80 / count
    np.savetxt(folder / "contacts.csv", contacts(ages), delimiter=",")
    each = "\n".join(
        f'{{ from = "{name}", to = "{name}", rate = "{AGEING}*{name}", ageing = true }},'
        f'{{ from = "{name}", rate = "mu*{name}" }},'
        for name in "SVLACR"
    )
    numbers = "\n".join(f"{name} = {value}" for name, value in AgeStructured().parameters.items())
    (folder / "ages.toml").write_text(f"""
        groups = {[f"{age:g}" for age in ages]}
        infected = ["L", "A", "C"]
        end = 30
        flows = [
            {{ to = "S_0", rate = "(1 - coverage)*births" }},
            {{ to = "V_0", rate = "coverage*births" }},
            {{ from = "S", to = "L", rate = "force*S", infection = true }},
            {{ from = "L", to = "A", rate = "onset*L" }},
            {{ from = "A", to = "C", rate = "resolution*chronic*A" }},
            {{ from = "A", to = "R", rate = "resolution*(1 - chronic)*A" }},
            {{ from = "C", to = "R", rate = "clearance*C" }},
            {each}
        ]
        [compartments]
        S = "0.55*people"
        V = 0
        L = 0
        A = 0
        C = "0.1*people"
        R = "0.35*people"
        [definitions]
        force = "beta*(M @ ((A + carriers*C)/N))"
        N = "S + V + L + A + C + R"
        prevalence = "sum(C)/total"
        in_children = "C_0/N_0"
        [parameters]
        {numbers}
        M = {{ data = "contacts.csv" }}
        chronic = {(0.05 + 0.6 * np.exp(-ages / 4)).tolist()}
        people = {(1e6 * np.exp(-ages / 25)).tolist()}
    """)
    return hbvjax.load(folder / "ages.toml")


def ours(_: Any, count: int | None, dies_out: bool = False) -> dict[str, Any]:
    """256 solves. Without a count of groups, by the class."""
    from hbvjax.solve.backends import dispatch  # noqa: F401 (importing diffrax is no part of compiling)

    hbvjax.use_devices()
    with tempfile.TemporaryDirectory() as folder:
        model = AgeStructured() if count is None else as_file(Path(folder), count)
    sets, atol = {"beta": np.linspace(2, 6, 256)}, None
    if dies_out:  # below the tolerance, where the solver must watch for its return
        sets, atol = {"beta": np.linspace(0.1, 0.5, 256), "clearance": np.full(256, 2.0)}, 1e-6
    times, seconds = np.arange(1.0, 31), []
    for _ in range(6):
        started = time.perf_counter()
        np.asarray(hbvjax.simulate_batch(model, sets, times, outputs="prevalence", atol=atol).ok)
        seconds.append(time.perf_counter() - started)
    return {"first": seconds[0], "warm": min(seconds[1:])}
