"""Peter et al. (2020): an infection with carriers, systems 1 and 15."""

from hbvjax.control.problem import ControlProblem
from hbvjax.expressions.arithmetic import Number
from hbvjax.model.flows import Flow, Infection
from hbvjax.model.model import Model
from hbvjax.model.parameters.info import parameter
from hbvjax.model.state import State

_CITED, _ASSUMED, _CONTROL = "Table 2", "Table 2 (assumed there)", "system 15"


class Peter2020(Model):
    name = "peter2020"
    reference = (
        "Peter et al. (2020), doi:10.28919/jmcs/5001, systems 1 and 15: carriers, three controls"
    )
    compartments = ("S", "C", "I", "R")
    infected = ("C", "I")
    initial = {"S": 500, "C": 150, "I": 200, "R": 300}
    span = (0.0, 3.0)
    time_unit = "month"

    pi: float = parameter(100.0, "recruitment", _ASSUMED)
    mu: float = parameter(0.018, "natural death rate", _CITED)
    epsilon: float = parameter(0.00094, "loss of immunity", _CITED)
    p: float = parameter(0.3, "share of new cases who are carriers", _ASSUMED, range=(0, 1))
    gamma: float = parameter(0.02, "recovery", _ASSUMED)
    theta: float = parameter(0.2, "onset of symptoms in carriers", _ASSUMED)
    alpha: float = parameter(0.002, "transmission from carriers", _ASSUMED)
    delta: float = parameter(0.052, "death rate from the disease", _CITED)
    beta: float = parameter(0.002, "transmission from the symptomatic", _ASSUMED)
    g1: float = parameter(0.0, "prevention by hygiene (a control)", _CONTROL, range=(0, 1))
    g2: float = parameter(0.0, "screening of carriers (a control)", _CONTROL, range=(0, 1))
    g3: float = parameter(0.0, "treatment (a control)", _CONTROL, range=(0, 1))

    def flows(self, t: Number, x: State) -> list[Flow]:
        cases = (1 - self.g1) * (self.alpha * x.C + self.beta * x.I) * x.S
        return [
            Flow(None, "S", self.pi, "recruitment"),
            Infection("S", "C", self.p * cases),
            Infection("S", "I", (1 - self.p) * cases),
            Flow("C", "I", (1 - self.g2) * self.theta * x.C, "onset"),
            # As printed: the screened leave the population altogether.
            Flow("C", None, self.g2 * (1 + self.theta) * x.C, "screening"),
            Flow("I", "R", (self.gamma + self.g3) * x.I, "recovery"),
            Flow("R", "S", self.epsilon * x.R),
            Flow("I", None, self.delta * x.I, "disease_deaths"),
            *(Flow(name, None, self.mu * x[name], "deaths") for name in self.compartments),
        ]

    def control_problem(self) -> ControlProblem:
        return ControlProblem(
            self,
            cost="0.2*C + 0.2*I + (0.02*g1^2 + 0.02*g2^2 + 0.15*g3^2)/2",  # section 5.1
            bounds=dict.fromkeys(("g1", "g2", "g3"), (0, 1)),
            horizon=3,
        )
