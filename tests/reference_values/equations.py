"""The papers' equations, typed out again with no use of hbvjax.

Each function takes the compartments and parameters as attributes of `x`. It returns the rate of
change of each compartment, and the new infections. They are plain arithmetic, so that they run on
real numbers, on complex ones and on CasADi's symbols.
"""


def _kiemtore(x, N):
    force = (x.beta1 * x.A + x.beta2 * x.C + x.beta3 * x.Tr) / N
    born = x.lam1 * x.A + x.lam2 * x.C + x.lam3 * x.Tr
    new = born + force * (x.S1 + x.S2 + x.S3)
    vaccinated = x.theta1 * x.S1 + x.theta2 * x.S2 + x.theta3 * x.S3
    leave_c = x.gamma_c + x.omega1 + x.mu + x.mu_c
    rates = {
        "S1": x.lam * N - born + x.phi1 * x.V - (force + x.theta1 + x.p1 + x.mu) * x.S1,
        "S2": x.p1 * x.S1 + x.phi2 * x.V - (force + x.theta2 + x.p2 + x.mu) * x.S2,
        "S3": x.p2 * x.S2 + x.phi3 * x.V - (force + x.theta3 + x.mu) * x.S3,
        "V": vaccinated - (x.phi1 + x.phi2 + x.phi3 + x.mu) * x.V,
        "L": new - (x.delta1 + x.mu) * x.L,
        "A": x.delta1 * x.L - (x.mu + x.mu_a + x.gamma_a) * x.A,
        "C": x.delta2 * x.A + x.omega2 * x.Tr + x.tau * x.R - leave_c * x.C,
        "Tr": x.omega1 * x.C - (x.gamma_tr + x.omega2 + x.mu + x.mu_tr) * x.Tr,
        "R": x.gamma_a * x.A + x.gamma_c * x.C + x.gamma_tr * x.Tr - (x.tau + x.mu) * x.R,
    }
    return rates, {"L": new}


def kiemtore(x):
    return _kiemtore(x, x.S1 + x.S2 + x.S3 + x.V + x.L + x.A + x.C + x.Tr + x.R)


def kiemtore_normalised(x):
    return _kiemtore(x, 1)


def otoo(x):
    new = (1 - x.u1) * (x.beta1 * x.I + x.beta2 * x.T) * x.S
    births = x.mu1 * (1 - x.p2 * x.I)
    rates = {
        "S": births + x.eta * x.V + x.sigma3 * x.R - new - (x.mu2 + x.sigma1) * x.S,
        "E": new + x.mu1 * x.p2 * x.I - (x.mu2 + x.alpha) * x.E,
        "I": x.alpha * x.E - (x.lam + x.mu2) * x.I,
        "T": (1 - x.p1) * x.lam * x.I - (x.sigma4 + x.mu2) * x.T,
        "V": x.sigma1 * x.S - (x.eta + x.sigma2 + x.mu2) * x.V,
        "R": x.sigma2 * x.V + x.p1 * x.lam * x.I + x.sigma4 * x.T - (x.sigma3 + x.mu2) * x.R,
    }
    return rates, {"E": new}


def otoo_cost(x):
    return 0.1 * x.S + x.E + x.I + x.T + 10 * (x.u1**2 + x.sigma1**2 + x.sigma4**2) / 2


def peter(x):
    new = (1 - x.g1) * (x.alpha * x.C + x.beta * x.I) * x.S
    leave_i = x.g3 + x.gamma + x.mu + x.delta
    rates = {
        "S": x.pi - new - x.mu * x.S + x.epsilon * x.R,
        "C": x.p * new - (x.mu + x.theta + x.g2) * x.C,
        "I": (1 - x.p) * new + (1 - x.g2) * x.theta * x.C - leave_i * x.I,
        "R": (x.g3 + x.gamma) * x.I - (x.mu + x.epsilon) * x.R,
    }
    return rates, {"C": x.p * new, "I": (1 - x.p) * new}


def peter_cost(x):
    return 0.2 * x.C + 0.2 * x.I + (0.02 * x.g1**2 + 0.02 * x.g2**2 + 0.15 * x.g3**2) / 2


def _nwaokolo_shared(x):
    new = x.beta * (x.A + x.k * x.C) * x.S
    born = x.delta * x.pi * x.eta * x.C
    rates = {
        "S": x.delta * x.pi - born - new - (x.delta + x.p) * x.S + x.delta0 * x.V + x.alpha * x.M,
        "E": new + born + x.mu1 * x.M - (x.delta + x.xi + x.gamma1) * x.E,
        "A": x.gamma1 * x.E + x.mu2 * x.M - (x.delta + x.gamma2) * x.A,
        "M": x.xi * x.E - (x.mu1 + x.mu2 + x.delta + x.alpha) * x.M,
        "V": x.delta * (1 - x.pi) + x.p * x.S - (x.delta + x.delta0) * x.V,
    }
    return rates, {"E": new}


def nwaokolo(x):
    rates, new = _nwaokolo_shared(x)
    rates["C"] = x.q * x.gamma2 * x.A + x.phi * x.T - (x.delta + x.alpha0) * x.C
    rates["T"] = x.alpha0 * x.C - (x.delta + x.phi + x.gamma3) * x.T
    rates["R"] = (1 - x.q) * x.gamma2 * x.A + x.gamma3 * x.T - x.delta * x.R
    return rates, new


def nwaokolo_base(x):
    rates, new = _nwaokolo_shared(x)
    rates["C"] = x.q * x.gamma2 * x.A - (x.delta + x.gamma3) * x.C
    rates["V"] += x.gamma3 * x.C + (1 - x.q) * x.gamma2 * x.A
    return rates, new


EQUATIONS = {
    "kiemtore2024": kiemtore,
    "kiemtore2024-normalised": kiemtore_normalised,
    "otoo2021": otoo,
    "peter2020": peter,
    "nwaokolo2020": nwaokolo,
    "nwaokolo2020-base": nwaokolo_base,
}
# The controls, each between 0 and 1, and the running cost.
CONTROLS = {
    "otoo2021": (("u1", "sigma1", "sigma4"), otoo_cost),
    "peter2020": (("g1", "g2", "g3"), peter_cost),
}
# This population grows, so its equilibria are those of its proportions.
IN_PROPORTIONS = ("kiemtore2024",)
