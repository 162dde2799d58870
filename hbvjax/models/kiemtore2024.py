"""Kiemtore et al. (2024): hepatitis B in Burkina Faso, systems 2.1 and 2.4."""

from typing import TYPE_CHECKING

from hbvjax.expressions.arithmetic import Number
from hbvjax.model.flows import Flow, Infection
from hbvjax.model.model import Model
from hbvjax.model.parameters.info import parameter
from hbvjax.model.state import State

from .burkina_faso import CAVEAT, reconstructed_series

if TYPE_CHECKING:
    from hbvjax.fitting.problem import FitProblem

_FIXED, _FITTED = "Table 3", "Table 4"

_POPULATION = {
    **{"S1": 236_764, "S2": 1_304_902, "S3": 5_327_470, "V": 18_258, "L": 1_355_550},
    **{"A": 756_067, "C": 457_206, "Tr": 126_802, "R": 886_318},
}

# The ranges of Table 4. That of beta2 starts at 0.1 there, above the paper's own estimate.
_BOUNDS = {
    **{"lam1": (0.01, 0.8), "lam2": (0.1, 0.3), "lam3": (0.01, 0.1)},
    **{"phi1": (0.1, 0.2), "phi2": (0.1, 0.2), "phi3": (0.1, 0.2)},
    **{"theta1": (0.2, 0.3), "theta2": (0.2, 0.3), "theta3": (0.1, 0.2)},
    **{"p1": (0.7, 0.9), "p2": (0.7, 0.9)},
    **{"beta1": (0.1, 0.9), "beta2": (0.05, 0.3), "beta3": (0.002, 0.01)},
    **{"delta1": (0.1, 0.3), "delta2": (0.05, 0.1)},
    **{"gamma_a": (0.02, 0.6), "gamma_c": (0.003, 0.1), "gamma_tr": (0.002, 0.2)},
    **{"omega1": (0.002, 0.3), "omega2": (0.01, 0.3)},
}


class _Kiemtore(Model):
    compartments = ("S1", "S2", "S3", "V", "L", "A", "C", "Tr", "R")
    span = (1997.0, 2020.0)
    time_unit = "year"

    lam: float = parameter(0.048, "birth rate", _FIXED, symbol="lambda")
    mu: float = parameter(0.0165, "natural death rate", _FIXED)
    mu_a: float = parameter(0.005, "death rate from acute infection", _FIXED)
    mu_c: float = parameter(0.02, "death rate from chronic infection", _FIXED)
    mu_tr: float = parameter(0.008, "death rate under treatment", _FIXED)
    tau: float = parameter(0.0002, "reactivation after recovery", "Table 3 (assumed there)")
    lam1: float = parameter(0.616912562, "infected births, acute", _FITTED, symbol="lambda1")
    lam2: float = parameter(0.209089581, "infected births, chronic", _FITTED, symbol="lambda2")
    lam3: float = parameter(0.088845642, "infected births, treated", _FITTED, symbol="lambda3")
    phi1: float = parameter(0.120102694, "loss of protection, to S1", _FITTED)
    phi2: float = parameter(0.128915991, "loss of protection, to S2", _FITTED)
    phi3: float = parameter(0.15, "loss of protection, to S3", _FITTED)
    theta1: float = parameter(0.202492745, "vaccination under 1 year", _FITTED)
    theta2: float = parameter(0.251868343, "vaccination at 1 to 5 years", _FITTED)
    theta3: float = parameter(0.173427178, "vaccination over 5 years", _FITTED)
    p1: float = parameter(0.801097162, "ageing from S1 to S2", _FITTED)
    p2: float = parameter(0.822901736, "ageing from S2 to S3", _FITTED)
    beta1: float = parameter(0.2, "transmission from acute cases", _FITTED)
    beta2: float = parameter(0.089274624, "transmission from chronic cases", _FITTED)
    beta3: float = parameter(0.002009163, "transmission from treated cases", _FITTED)
    delta1: float = parameter(0.230350944, "latent to acute", _FITTED)
    delta2: float = parameter(0.052127596, "new chronic cases per acute case", _FITTED)
    gamma_a: float = parameter(0.500171105, "recovery from acute infection", _FITTED)
    gamma_c: float = parameter(0.07512413, "recovery from chronic infection", _FITTED)
    gamma_tr: float = parameter(0.134158668, "recovery under treatment", _FITTED)
    omega1: float = parameter(0.247359489, "start of treatment", _FITTED)
    omega2: float = parameter(0.15, "treatment failure", _FITTED)

    def definitions(self, t: Number, x: State) -> dict[str, Number]:
        return {"infected": x.A + x.C + x.Tr}

    def _flows(self, x: State, population: Number) -> list[Flow]:
        force = (self.beta1 * x.A + self.beta2 * x.C + self.beta3 * x.Tr) / population
        born_infected = self.lam1 * x.A + self.lam2 * x.C + self.lam3 * x.Tr
        return [
            Flow(None, "S1", self.lam * population - born_infected, "uninfected_births"),
            Infection(None, "L", born_infected, "infected_births"),
            *(Infection(S, "L", force * x[S], "horizontal") for S in ("S1", "S2", "S3")),
            Flow("S1", "S2", self.p1 * x.S1),
            Flow("S2", "S3", self.p2 * x.S2),
            Flow("S1", "V", self.theta1 * x.S1, "vaccination"),
            Flow("S2", "V", self.theta2 * x.S2, "vaccination"),
            Flow("S3", "V", self.theta3 * x.S3, "vaccination"),
            Flow("V", "S1", self.phi1 * x.V),
            Flow("V", "S2", self.phi2 * x.V),
            Flow("V", "S3", self.phi3 * x.V),
            Flow("L", "A", self.delta1 * x.L, "acute_cases"),
            # As printed: these people enter C but never leave A.
            Flow(None, "C", self.delta2 * x.A, "chronic_cases"),
            Flow("C", "Tr", self.omega1 * x.C, "treatment"),
            Flow("Tr", "C", self.omega2 * x.Tr),
            Flow("A", "R", self.gamma_a * x.A),
            Flow("C", "R", self.gamma_c * x.C),
            Flow("Tr", "R", self.gamma_tr * x.Tr),
            Flow("R", "C", self.tau * x.R, "reactivation"),
            Flow("A", None, self.mu_a * x.A, "hbv_deaths"),
            Flow("C", None, self.mu_c * x.C, "hbv_deaths"),
            Flow("Tr", None, self.mu_tr * x.Tr, "hbv_deaths"),
            *(Flow(name, None, self.mu * x[name], "deaths") for name in self.compartments),
        ]


class Kiemtore2024(_Kiemtore):
    name = "kiemtore2024"
    reference = "Kiemtore et al. (2024), Int. J. Anal. Appl., system 2.1: hepatitis B, in counts"
    infected = ("L", "A", "C", "Tr", "R")  # R reactivates
    initial = _POPULATION

    def flows(self, t: Number, x: State) -> list[Flow]:
        return self._flows(x, x.total)

    def fit_problem(self) -> "FitProblem":
        from hbvjax.fitting.problem import FitProblem  # slow to import

        observe = {"infected": "infected"}
        return FitProblem(self, reconstructed_series(), observe=observe, free=_BOUNDS, note=CAVEAT)

    def scenarios(self) -> dict[str, dict[str, str]]:
        """Return three scenarios, which are assumed for illustration."""
        return {
            "vaccination doubled": {f"theta{i}": f"2*theta{i}" for i in (1, 2, 3)},
            "infected births halved": {f"lam{i}": f"lam{i}/2" for i in (1, 2, 3)},
            "treatment doubled": {"omega1": "2*omega1"},
        }


class Kiemtore2024Normalised(_Kiemtore):
    name = "kiemtore2024-normalised"
    reference = "Kiemtore et al. (2024), Int. J. Anal. Appl., system 2.4 as printed"
    infected = ("L", "A", "C", "Tr")
    initial = {name: count / sum(_POPULATION.values()) for name, count in _POPULATION.items()}

    def flows(self, t: Number, x: State) -> list[Flow]:
        return self._flows(x, 1)
