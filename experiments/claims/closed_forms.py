"""The papers' formulae, as functions of a model's parameters, in the papers' own notation."""

from typing import Any

Values = dict[str, float]


def kiemtore(m: Any, as_printed: bool = False) -> Values:
    """3.12 and 3.23. As printed, 3.12 has phi2 p1 for phi2 p2, and 3.13 omega1^2."""
    k1, k2, k3 = m.theta1 + m.p1 + m.mu, m.theta2 + m.p2 + m.mu, m.theta3 + m.mu
    k4, k5, k6 = m.phi1 + m.phi2 + m.phi3 + m.mu, m.delta1 + m.mu, m.mu + m.mu_a + m.gamma_a
    k7, k8 = m.gamma_c + m.omega1 + m.mu + m.mu_c, m.gamma_tr + m.omega2 + m.mu + m.mu_tr
    below = (
        k2 * k3 * (k1 * k4 - m.theta1 * m.phi1)
        - m.phi1 * m.p1 * (m.theta2 * k3 + m.theta3 * m.p2)
        - m.theta3 * k1 * (m.phi2 * (m.p1 if as_printed else m.p2) + m.phi3 * k2)
        - m.theta2 * m.phi2 * k1 * k3
    )
    v = (m.theta1 * k2 * k3 + m.theta2 * k3 * m.p1 + m.theta3 * m.p1 * m.p2) * m.lam / below
    s1 = (m.lam + m.phi1 * v) / k1
    s2 = (m.p1 * s1 + m.phi2 * v) / k2
    s = s1 + s2 + (m.p2 * s2 + m.phi3 * v) / k3
    h1, h2, h3 = m.lam1 + m.beta1 * s, m.lam2 + m.beta2 * s, m.lam3 + m.beta3 * s
    loop = k7 * k8 - m.omega1 * m.omega2
    above = m.delta1 * (h1 * loop + m.delta2 * (h2 * k8 + h3 * m.omega1)) / (k5 * k6)
    return {"V0": v, "R0": above / loop, "R0 by 3.13": above / (k7 * k8 - m.omega1**2)}


def otoo(m: Any, susceptible: float | None = None) -> Values:
    """9, 15 and the endemic state of section 4. Formula 15 takes `susceptible`, if given."""
    out_v, out_t, out_r = m.eta + m.sigma2 + m.mu2, m.sigma4 + m.mu2, m.sigma3 + m.mu2
    printed = m.mu1 * out_v / ((m.mu2 + m.sigma1) * out_v - m.eta * m.sigma1)
    treated = m.lam * (1 - m.p1)
    k1 = out_t * ((m.mu2 + m.alpha) * (m.lam + m.mu2) - m.alpha * m.p2 * m.mu1)
    k1 /= m.alpha * (m.beta1 * out_t + m.beta2 * treated)
    k2, k3 = m.sigma1 / out_v, treated * (m.sigma2 + m.sigma3 + m.eta)
    k4, k5 = treated * out_r * (m.sigma1 + m.mu2), m.mu1 * treated
    k6, k7 = m.mu1 * m.p2 * out_r * out_t, out_r * (m.beta1 * out_t + m.beta2 * treated)
    k8 = m.lam * m.sigma3 * (m.p1 * out_t + m.sigma4 * (1 - m.p1))
    t = (k1 * k2 * k3 - k1 * k4 + k5) / (k6 + k1 * k7 - k8)
    i = out_t * t / treated
    r = (m.sigma2 * k1 * k2 + t * k8 / (m.sigma3 * treated)) / out_r
    endemic = {
        "S*": k1,
        "E*": (m.lam + m.mu2) * i / m.alpha,
        "I*": i,
        "T*": t,
        "V*": k1 * k2,
        "R*": r,
    }
    return {"S0": printed, "R0": (susceptible or printed) / k1, **endemic}


def peter(m: Any) -> Values:
    """8, 9 and the endemic state of section 3.4."""
    k1, k2, k3, k4 = m.mu + m.theta, 1 - m.p, m.mu + m.gamma + m.delta, m.mu + m.epsilon
    onward = k1 * k2 + m.p * m.theta
    spread = m.alpha * m.p * k3 + m.beta * onward
    excess, waning = k1 * k3 * m.mu - m.pi * spread, m.epsilon * m.gamma * onward
    shared = excess * onward / (spread * (waning - k1 * k3 * k4))
    below_c = spread * waning - k1 * k3 * k4 * (m.alpha * k3 * m.p + m.beta * k1 * k2 + m.beta)
    endemic = {"S*": k1 * k3 / spread, "C*": k1 * k4 * m.p * excess / below_c, "I*": k4 * shared}
    return {
        "S0": m.pi / m.mu,
        "R0": m.pi * spread / (m.mu * k1 * k3),
        **endemic,
        "R*": m.gamma * shared,
    }


def nwaokolo(m: Any) -> Values:
    """6, 17, 28 and 29."""
    s0 = (m.delta * m.pi + m.delta0) / (m.delta + m.delta0 + m.p)
    a, b, d = m.alpha + m.delta + m.mu1 + m.mu2, m.delta + m.gamma2, m.delta + m.xi + m.gamma1
    c = (m.delta + m.alpha0) * (m.delta + m.gamma3) + m.delta * m.phi
    e, out_t = m.delta * m.pi * m.eta * m.q * m.gamma2, m.delta + m.phi + m.gamma3
    onward, spread = m.xi * m.mu2 + m.gamma1 * a, m.beta * (c + m.k * m.q * m.gamma2 * out_t)
    s = (d * b * c * a - e * onward * out_t - m.xi * m.mu1 * b * c) / (spread * onward)
    carriers, migrants = m.q * m.gamma2 * out_t / c, m.xi * b / onward
    k = m.delta * m.pi * m.eta * carriers + s * m.beta * (1 + m.k * carriers) - m.alpha * migrants
    acute = m.delta * (m.delta + m.delta0 + m.p) * (s0 - s) / (k * (m.delta + m.delta0))
    formula = ((s0 * spread + e * out_t) * onward + m.xi * m.mu1 * b * c) / (d * b * c * a)
    return {"S0": s0, "R0": s0 / s, "R0 by 17": formula, "S*": s, "A*": acute}


def general(analysis: Any) -> Values:
    """The same quantities from hbvjax's general code."""
    values = {f"{name}0": value for name, value in analysis.disease_free.state.items()}
    for state in analysis.endemic[:1]:
        values |= {f"{name}*": value for name, value in state.state.items()}
    return values | {"R0": analysis.r0}


def correct(model: Any, analysis: Any) -> list[tuple[str, float, float]]:
    """Each formula that is right: its name, its value, and the general code's."""
    ours = general(analysis)
    formula, names = {
        "kiemtore2024-normalised": (kiemtore, ["V0", "R0"]),
        "otoo2021": (lambda m: otoo(m, ours["S0"]), ["R0", "S*", "V*"]),
        "peter2020": (peter, ["S0", "R0", "S*", "I*", "R*"]),
        "nwaokolo2020": (nwaokolo, ["S0", "R0", "S*", "A*"]),
    }[model.name]
    return [(name, formula(model)[name], ours[name]) for name in names if name in ours]
