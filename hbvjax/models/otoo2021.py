"""Otoo et al. (2021): hepatitis B with prevention, vaccination and treatment, systems 2 and 43."""

from hbvjax.control.problem import ControlProblem
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.flows import Flow, Infection
from hbvjax.model.model import Model
from hbvjax.model.parameters.info import parameter
from hbvjax.model.state import State

_CITED, _ASSUMED = "Table 3", "Table 3 (assumed there)"


class Otoo2021(Model):
    name = "otoo2021"
    reference = (
        "Otoo et al. (2021), doi:10.28919/cmbn/5733, systems 2 and 43: hepatitis B with three "
        "controls. The initial state and the cost weights are assumed"
    )
    compartments = ("S", "E", "I", "T", "V", "R")
    infected = ("E", "I", "T")
    initial = {"S": 100, "E": 20, "I": 10, "T": 5, "V": 10, "R": 5}  # assumed
    span = (0.0, 100.0)

    beta1: float = parameter(0.04, "transmission from the infected", _CITED)
    beta2: float = parameter(0.002, "transmission from the treated", _CITED)
    mu1: float = parameter(0.0196, "births", _CITED)
    mu2: float = parameter(0.0096, "natural death rate", _CITED)
    p1: float = parameter(0.65, "share who recover untreated", _ASSUMED, range=(0, 1))
    p2: float = parameter(0.0025, "share of births infected, per case", _ASSUMED, range=(0, 1))
    sigma1: float = parameter(0.25, "vaccination (the control u2)", _CITED)
    sigma2: float = parameter(0.005, "vaccinated who become immune", _ASSUMED)
    sigma3: float = parameter(0.002, "loss of immunity", _ASSUMED)
    sigma4: float = parameter(0.0025, "recovery under treatment (the control u3)", _CITED)
    alpha: float = parameter(0.055, "exposed to infected", _ASSUMED)
    eta: float = parameter(0.001, "loss of vaccine protection", _ASSUMED)
    lam: float = parameter(0.45, "exit from the infected class", _ASSUMED, symbol="lambda")
    u1: float = parameter(0.0, "prevention by education (a control)", "system 43", range=(0, 1))

    def flows(self, t: Number, x: State) -> list[Flow]:
        force = (1 - self.u1) * (self.beta1 * x.I + self.beta2 * x.T)
        return [
            Flow(None, "S", self.mu1 * (1 - self.p2 * x.I), "uninfected_births"),
            # The paper's R0 counts horizontal transmission alone as new infection.
            Flow(None, "E", self.mu1 * self.p2 * x.I, "infected_births"),
            Infection("S", "E", force * x.S, "horizontal"),
            Flow("E", "I", self.alpha * x.E),
            Flow("I", "R", self.p1 * self.lam * x.I),
            Flow("I", "T", (1 - self.p1) * self.lam * x.I, "treatment"),
            Flow("T", "R", self.sigma4 * x.T),
            Flow("S", "V", self.sigma1 * x.S, "vaccination"),
            Flow("V", "S", self.eta * x.V),
            Flow("V", "R", self.sigma2 * x.V),
            Flow("R", "S", self.sigma3 * x.R),
            *(Flow(name, None, self.mu2 * x[name], "deaths") for name in self.compartments),
        ]

    def control_problem(self) -> ControlProblem:
        return ControlProblem(
            self,
            cost="0.1*S + E + I + T + 10*(u1^2 + sigma1^2 + sigma4^2)/2",
            bounds=dict.fromkeys(("u1", "sigma1", "sigma4"), (0, 1)),
            horizon=100,
            note="The paper gives no cost weights and no initial state; these are assumed.",
        )
