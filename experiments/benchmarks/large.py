"""Model files with many groups, for timing whole analyses. Every value is made up."""

from pathlib import Path

import numpy as np

GROUPS = 333
AGES = Path(__file__).parents[2] / "tests" / "analysis" / "cases" / "faults" / "eleven_ages.toml"


def _in_groups(force: str, parameters: str = "", flows: str = "") -> str:
    return f"""
        groups = {[f"g{i}" for i in range(GROUPS)]}
        infected = ["I"]
        compartments = {{ S = {[990] * GROUPS}, I = 10, R = 0 }}
        definitions = {{ N = "S + I + R" }}
        parameters = {{ b = 0.5, g = 0.2{parameters} }}
        flows = [
            {{ from = "S", to = "I", rate = "{force}", infection = true }},
            {{ from = "I", to = "R", rate = "g*I" }}, {flows}
        ]
    """


def closed() -> str:
    return _in_groups("b*S*sum(I)/total")


def with_contacts() -> str:
    contacts = np.random.default_rng(0).uniform(0, 2 / GROUPS, (GROUPS, GROUPS)).round(5)
    deaths = ", ".join(f'{{ from = "{name}", rate = "mu*{name}" }}' for name in "SIR")
    flows = f'{{ to = "S", rate = "mu*N" }}, {deaths}'
    return _in_groups("b*S*(C @ (I/N))", f", mu = 0.01, C = {contacts.tolist()}", flows)


LARGE = (
    ("999 compartments", "analyse", closed),
    ("999 compartments with births and contacts", "sensitivity", with_contacts),
    ("999 compartments with births and contacts", "analyse", with_contacts),
    ("44 compartments by age", "report", AGES.read_text),
)
