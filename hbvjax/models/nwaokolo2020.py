"""Nwaokolo et al. (2020): hepatitis B with infective migrants, systems 1 and 2.

The paper gives no numbers, so every value here is assumed.
"""

from hbvjax.expressions.arithmetic import Number
from hbvjax.model.flows import Flow, Infection
from hbvjax.model.model import Model
from hbvjax.model.parameters.info import parameter
from hbvjax.model.state import State

_ASSUMED = "assumed"
_PAPER = "Nwaokolo et al. (2020), J. Niger. Assoc. Math. Phys. 54"


class _Nwaokolo(Model):
    span = (0.0, 100.0)

    delta: float = parameter(0.0143, "birth and death rate", _ASSUMED)
    pi: float = parameter(0.8, "share of births not immunised", _ASSUMED, range=(0, 1))
    eta: float = parameter(0.7, "share of carriers' births infected", _ASSUMED, range=(0, 1))
    beta: float = parameter(8.0, "transmission", _ASSUMED)
    k: float = parameter(0.1, "infectiousness of carriers, relative to acute", _ASSUMED)
    delta0: float = parameter(0.06, "loss of immunity", _ASSUMED)
    p: float = parameter(0.1, "vaccination", _ASSUMED)
    alpha: float = parameter(0.1, "migrants to susceptible", _ASSUMED)
    gamma1: float = parameter(6.0, "exposed to acute", _ASSUMED)
    gamma2: float = parameter(4.0, "exit from acute infection", _ASSUMED)
    gamma3: float = parameter(0.34, "recovery of carriers (1) or of the treated (2)", _ASSUMED)
    q: float = parameter(0.885, "share of acute cases who become carriers", _ASSUMED, range=(0, 1))
    xi: float = parameter(0.8, "exposed to migrants", _ASSUMED)
    mu1: float = parameter(0.1, "migrants to exposed", _ASSUMED)
    mu2: float = parameter(0.1, "migrants to acute", _ASSUMED)

    def _shared_flows(self, x: State) -> list[Flow]:
        return [
            Flow(None, "S", self.delta * self.pi * (1 - self.eta * x.C), "uninfected_births"),
            # The paper's F counts horizontal transmission alone as new infection.
            Flow(None, "E", self.delta * self.pi * self.eta * x.C, "infected_births"),
            Flow(None, "V", self.delta * (1 - self.pi), "immunised_births"),
            Infection("S", "E", self.beta * (x.A + self.k * x.C) * x.S, "horizontal"),
            Flow("S", "V", self.p * x.S, "vaccination"),
            Flow("V", "S", self.delta0 * x.V),
            Flow("E", "A", self.gamma1 * x.E),
            Flow("A", "C", self.q * self.gamma2 * x.A),
            Flow("E", "M", self.xi * x.E),
            Flow("M", "S", self.alpha * x.M),
            Flow("M", "E", self.mu1 * x.M),
            Flow("M", "A", self.mu2 * x.M),
            *(Flow(name, None, self.delta * x[name], "deaths") for name in self.compartments),
        ]


class Nwaokolo2020Base(_Nwaokolo):
    name = "nwaokolo2020-base"
    reference = f"{_PAPER}, system 1, after Khan et al.: migrants. All values are assumed"
    compartments = ("S", "E", "A", "C", "V", "M")
    infected = ("E", "A", "C", "M")
    initial = {"S": 0.5, "E": 0.01, "A": 0.01, "C": 0.01, "V": 0.47}

    def flows(self, t: Number, x: State) -> list[Flow]:
        return [
            *self._shared_flows(x),
            Flow("A", "V", (1 - self.q) * self.gamma2 * x.A),
            Flow("C", "V", self.gamma3 * x.C),
        ]


class Nwaokolo2020(_Nwaokolo):
    name = "nwaokolo2020"
    reference = f"{_PAPER}, system 2: migrants, treatment and relapse. All values are assumed"
    compartments = ("S", "E", "A", "C", "T", "R", "M", "V")
    infected = ("E", "A", "C", "T", "M")
    initial = Nwaokolo2020Base.initial

    alpha0: float = parameter(0.2, "start of treatment", _ASSUMED)
    phi: float = parameter(0.05, "relapse under treatment", _ASSUMED, symbol="varphi")

    def flows(self, t: Number, x: State) -> list[Flow]:
        return [
            *self._shared_flows(x),
            Flow("A", "R", (1 - self.q) * self.gamma2 * x.A),
            Flow("C", "T", self.alpha0 * x.C, "treatment"),
            Flow("T", "C", self.phi * x.T, "relapse"),
            Flow("T", "R", self.gamma3 * x.T),
        ]
