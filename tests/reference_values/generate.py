"""The results in tests/reference.json, by SciPy and CasADi alone. To write them anew:

cd tests && python -m reference_values.generate

The file's own `parameters`, `initial_state`, `infected`, `span` and `bounds` are the inputs.
"""

import itertools
import json
from pathlib import Path
from types import SimpleNamespace

import casadi
import numpy as np
from reference_values.equations import CONTROLS, EQUATIONS, IN_PROPORTIONS
from scipy.integrate import solve_ivp
from scipy.optimize import root

FILE = Path(__file__).parent.parent / "reference.json"
INPUTS = ("parameters", "initial_state", "infected", "span", "bounds")
INTERVALS = 1000


def jacobian(function, y):
    """By complex steps, which are exact to rounding."""
    return np.array([function(y + 1e-30j * step).imag / 1e-30 for step in np.eye(len(y))]).T


class Paper:
    def __init__(self, name, inputs, **changes):
        self.name = name
        self.inputs = inputs
        self.parameters = inputs["parameters"] | changes
        self.compartments = list(inputs["initial_state"])
        self.initial = np.array(list(inputs["initial_state"].values()), float)
        self.is_infected = np.isin(self.compartments, inputs["infected"])

    def named(self, y):
        return dict(zip(self.compartments, map(float, y), strict=True))

    def scope(self, y, **controls):
        state = dict(zip(self.compartments, y, strict=True))
        return SimpleNamespace(**self.parameters | controls | state)

    def rates(self, y):
        rates, _ = EQUATIONS[self.name](self.scope(y))
        return np.array([rates[name] for name in self.compartments])

    def new_infections(self, y):
        _, new = EQUATIONS[self.name](self.scope(y))
        return np.array([new.get(name, 0.0) for name in self.compartments])

    def analysed_rates(self, y):
        if self.name not in IN_PROPORTIONS:
            return self.rates(y)
        return self.rates(y) - y * self.rates(y).sum() / y.sum()

    def final_state(self):
        span = self.inputs["span"]
        path = solve_ivp(
            lambda t, y: self.rates(y), span, self.initial, "DOP853", rtol=1e-13, atol=1e-14
        )
        return path.y[:, -1]

    def settled(self, y, moving):
        """Follow the `moving` compartments for a long time, then refine by Newton's method."""
        y = y / y.sum() if self.name in IN_PROPORTIONS else y

        def whole(part):
            state = np.zeros(len(y), part.dtype)
            state[moving] = part
            return state

        def rates(part):
            # The second term holds the sum of proportions at 1.
            pull = part * (1 - part.sum()) if self.name in IN_PROPORTIONS else 0
            return self.analysed_rates(whole(part))[moving] + pull

        path = solve_ivp(lambda t, z: rates(z), (0, 2e4), y[moving], "LSODA", rtol=1e-9, atol=1e-14)
        return whole(root(rates, path.y[:, -1], jac=lambda z: jacobian(rates, z), tol=1e-14).x)

    def disease_free(self):
        return self.settled(self.initial * ~self.is_infected, ~self.is_infected)

    def endemic(self):
        """The state that the model's own start tends to, if that is endemic and not negative."""
        start = self.initial if self.name in IN_PROPORTIONS else self.disease_free() + 1e-3
        y = self.settled(start, np.ones(len(start), bool))
        return self.named(y) if y.min() > 1e-9 else "none with non-negative compartments"

    def r0(self):
        y, block = self.disease_free(), np.ix_(self.is_infected, self.is_infected)
        new = jacobian(self.new_infections, y)[block]
        transitions = new - jacobian(self.analysed_rates, y)[block]
        return float(np.abs(np.linalg.eigvals(new @ np.linalg.inv(transitions))).max())

    def index(self, name):
        factors = (1 + 1e-5, 1 - 1e-5)
        up, down = (
            Paper(self.name, self.inputs, **{name: self.parameters[name] * factor}).r0()
            for factor in factors
        )
        return float(np.log(up / down) / np.log(factors[0] / factors[1]))

    def optimal_control(self, use):
        """Multiple shooting by IPOPT, with constant controls over each Runge-Kutta step."""
        names, cost = CONTROLS[self.name]
        size = len(self.initial)
        z, u = casadi.SX.sym("z", size + 1), casadi.SX.sym("u", len(names))
        x = self.scope(
            casadi.vertsplit(z[:size]), **dict(zip(names, casadi.vertsplit(u), strict=True))
        )
        rates, _ = EQUATIONS[self.name](x)
        slope = casadi.Function(
            "f", [z, u], [casadi.vertcat(*(rates[n] for n in self.compartments), cost(x))]
        )
        h = np.ptp(self.inputs["span"]) / INTERVALS
        k1 = slope(z, u)
        k2 = slope(z + h / 2 * k1, u)
        k3 = slope(z + h / 2 * k2, u)
        step = casadi.Function(
            "step", [z, u], [z + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(z + h * k3, u))]
        )

        program = casadi.Opti()
        path, controls = (
            program.variable(size + 1, INTERVALS + 1),
            program.variable(len(names), INTERVALS),
        )
        start = np.append(self.initial, 0)
        program.subject_to(path[:, 0] == start)  # first, so its multipliers are too
        program.subject_to(path[:, 1:] == step.map(INTERVALS)(path[:, :-1], controls))
        guess = np.array([[0.5 if n in use else self.parameters[n]] * INTERVALS for n in names])
        for row, name in enumerate(names):
            free = program.bounded(0, controls[row, :], 1)
            program.subject_to(free if name in use else controls[row, :] == self.parameters[name])
        program.set_initial(controls, guess)
        program.set_initial(path, casadi.horzcat(start, step.mapaccum(INTERVALS)(start, guess)))
        program.minimize(path[size, -1])
        program.solver(
            "ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11}
        )
        found = program.solve()
        return {
            "objective": float(found.value(program.f)),
            "final_state": self.named(found.value(path[:size, -1])),
            # Not `program.dual`, which loses the sign in CasADi 3.7.
            "initial_costate": self.named(-found.value(program.lam_g)[:size]),
        }


def results(name, inputs):
    paper = Paper(name, inputs)
    found = {
        "final_state": paper.named(paper.final_state()),
        "r0": paper.r0(),
        "disease_free": paper.named(paper.disease_free()),
        "sensitivity": {parameter: paper.index(parameter) for parameter in paper.parameters},
    }
    if found["r0"] > 1:
        found["endemic"] = paper.endemic()
    if name in CONTROLS:
        controls, _ = CONTROLS[name]
        uses = [use for n in range(4) for use in itertools.combinations(controls, n)]
        found["control"] = {",".join(use) or "none": paper.optimal_control(use) for use in uses}
    if name == "otoo2021":
        raised = Paper(name, inputs, beta1=10)
        found["with_beta1_10"] = {"r0": raised.r0(), "endemic": raised.endemic()}
    return found


if __name__ == "__main__":
    stored = json.loads(FILE.read_text())
    renewed = {name: inputs | results(name, inputs) for name, inputs in stored.items()}
    FILE.write_text(json.dumps(renewed, indent=1) + "\n")
