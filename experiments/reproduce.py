"""Each numerical claim and closed form in the four papers, beside hbvjax's value.

    python experiments/reproduce.py [--write]

The papers' formulae are in experiments/claims, in the form that `hbvjax derive --check` takes.
Every verdict is computed. With --write, the table replaces that in docs/models/papers.md.
"""

import sys
import tomllib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pages import markdown_table, publish

import hbvjax

Row = tuple[str, str, str, str]

KIEMTORE_TABLE_5 = {
    **{"theta1": -0.002178, "theta2": -0.003047, "theta3": -0.047155, "phi1": 0.015579},
    **{"phi2": 0.017361, "phi3": 0.017574, "beta1": 0.256382, "beta2": 0.220346},
    **{"beta3": 0.000786, "delta1": 0.031261, "delta2": 0.458423, "p1": 0.000250},
    **{"p2": -0.000280, "lam1": 0.285195, "lam2": 0.235145, "lam3": 0.002146},
    **{"omega1": -0.153987, "omega2": 0.116475, "gamma_a": -0.965469, "gamma_c": -0.066392},
    "gamma_tr": -0.124634,
}
VERDICTS = {"right": "agrees", "wrong": "differs"}
PETER_UPPER_BOUND_UNTIL = {
    "g1": {"g1": 3.0},
    "g2": {"g2": 3.0},
    "g3": {"g3": 1.5},
    "g1,g2": {"g1": 3.0, "g2": 1.4},
    "g1,g3": {"g1": 2.9, "g3": 1.1},
    "g2,g3": {"g2": 2.9, "g3": 1.1},
    "g1,g2,g3": {"g1": 3.0, "g2": 2.9, "g3": 1.1},
}


def claim(what: str, published: str, ours: str, agrees: Any) -> Row:
    return what, published, ours, "agrees" if agrees else "differs"


def number(what: str, published: float, ours: float, within: float | None = None) -> Row:
    agrees = abs(published - ours) <= (within or 1e-7 * abs(ours))
    return claim(what, f"{published:.6g}", f"{ours:.6g}", agrees)


def printed(path: str) -> dict[str, Any]:
    return tomllib.loads((Path(__file__).parent / path).read_text("utf-8"))


def checked(what: str, *claims: Any) -> Row:
    """The worst of these results of `check_claims`."""
    one = min(claims, key=lambda claim: claim.passed)
    verdict = VERDICTS.get(one.verdict, one.verdict.value)
    if one.claimed is None:
        return what, "as printed", "the same" if one.passed else "another formula", verdict
    return what, f"{one.claimed:.6g}", f"{one.actual:.6g}", verdict


def all_of(check: Any, table: str) -> list[Any]:
    return [one for one in check.claims if one.name.startswith(table)]


def kiemtore() -> Iterator[Row]:
    counts, shares = hbvjax.load("kiemtore2024"), hbvjax.load("kiemtore2024-normalised")
    found, mended = hbvjax.analyse(shares), printed("claims/kiemtore2024.toml")
    check = hbvjax.check_claims(shares, **mended)
    numbers = hbvjax.check_claims(shares, r0=2.5088, sensitivity=KIEMTORE_TABLE_5)
    below = mended["definitions"]["below"].replace("phi2*p2", "phi2*p1")
    extracted = hbvjax.check_claims(
        shares, **mended | {"definitions": mended["definitions"] | {"below": below}}
    )
    earlier = hbvjax.check_claims(shares, **mended | {"r0": "above/(k7*k8 - omega1^2)"})
    yield checked("R0 reported for Table 4", numbers["r0"])
    yield checked("Disease-free v, by 3.12 as extracted", extracted["disease_free.V"])
    yield checked("The same, with phi2 p2 for phi2 p1", check["disease_free.V"])
    yield checked("R0 by 3.13 (omega1 twice), with that change, where ours is 1", earlier["r0"])
    yield checked("R0 by 3.23, with that change", check["r0"])

    class WithReactivation(type(shares)):  # type: ignore[misc]
        infected = (*shares.infected, "R")

    yield number("Threshold of 2.4, reactivation counted", found.r0, hbvjax.r0(WithReactivation()))
    yield number("Threshold of 2.1, growth counted", found.r0, hbvjax.r0(counts))
    yield number(
        "Sum of the proportions of 2.4, disease-free", 1, sum(found.disease_free.state.values())
    )
    lowest = hbvjax.simulate(counts).values["S1"].min()
    yield claim(
        "Theorem 3.1: solutions stay non-negative", "yes", f"S1 falls to {lowest:,.0f}", lowest >= 0
    )
    states = f"{len(found.endemic)} found with no negative compartment"
    yield claim("2.4 has an endemic state when R0 > 1", "yes", states, found.endemic)
    state = np.array(list(counts.initial_state.values()), float)
    made = sum(
        hbvjax.derivative(counts, 0, state) - hbvjax.derivative(counts.replace(delta2=0), 0, state)
    )
    yield claim(
        "2.1 is a mass balance", "yes", f"delta2 A adds {made:,.0f} people in 1997", abs(made) < 1
    )
    yield claim(
        "The estimate of beta2 is within its range",
        "0.1 to 0.3",
        f"{counts.beta2:.4f}",
        counts.beta2 >= 0.1,
    )
    fits = hbvjax.fit_seeds(counts, "lm", range(8))
    close = np.array([list(fit.parameters.values()) for fit in fits if fit.rmse < 11_000])
    problem = fits[0].problem
    apart = (np.ptp(close, axis=0) / (problem.upper - problem.lower)).max()
    ours_text = (
        f"fits of the reconstructed series within 1% in RMSE lie {apart:.0%} of a range apart"
    )
    yield claim("Theorem 4.1: the minimiser is unique", "yes", ours_text, apart < 0.01)
    for name in KIEMTORE_TABLE_5:
        yield checked(f"Table 5, {name}", numbers[f"sensitivity.{name}"])


def otoo() -> Iterator[Row]:
    model = hbvjax.load("otoo2021")
    formulae = printed("claims/otoo2021.toml")
    check, definitions = hbvjax.check_claims(model, **formulae), formulae["definitions"]
    at_own_state = hbvjax.check_claims(model, r0="printed/k1", definitions=definitions)
    yield checked("Disease-free S, by 9", check["disease_free.S"])
    yield checked("Disease-free recovered, by 9", check["disease_free.R"])
    yield checked("R0 by 15, at the state 9, where ours is 1", at_own_state["r0"])
    yield checked("R0 by 15, at our state", check["r0"])
    yield number(
        "Bound on the total, 5", model.mu1 / model.mu2, hbvjax.check_model(model).bound or 0
    )
    high = model.replace(beta1=10)
    endemic = hbvjax.check_claims(high, endemic=formulae["endemic"], definitions=definitions)
    for name in formulae["endemic"]:
        yield checked(f"Endemic {name} at beta1 = 10", endemic[f"endemic.{name}"])
    evidence = hbvjax.lyapunov(high, "volterra")
    yield claim(
        "Theorem 4.1: function 25 never rises, at beta1 = 10",
        "yes",
        evidence.message,
        evidence.holds,
    )
    yield checked("Adjoint system 47", *all_of(check, "costates"))
    yield checked("Characterisation 50", *all_of(check, "laws"))
    table = hbvjax.compare_strategies(model)
    idle = table["none"].solution
    for letter, name in zip("ABC", ("u1,sigma1", "u1,sigma4", "sigma1,sigma4"), strict=True):
        ours_text = f"objective {table[name].solution.objective:.6g} against {idle.objective:.6g}; "
        ours_text += f"{table[name].averted:.3g} infections averted"
        yield claim(
            f"Strategy {letter} ({name}) reduces infection",
            "yes",
            ours_text,
            table[name].averted > 0,
        )


def peter() -> Iterator[Row]:
    model = hbvjax.load("peter2020")
    formulae = printed("claims/peter2020.toml") | printed("../examples/peter2020_derivation.toml")
    check = hbvjax.check_claims(model, **formulae)
    yield checked("Disease-free S, by 8", check["disease_free.S"])
    yield checked("R0 by 9", check["r0"])
    for name in formulae["endemic"]:
        yield checked(f"Endemic {name}", check[f"endemic.{name}"])
    for name in formulae["sensitivity"]:
        yield checked(f"Table 1, {name}", check[f"sensitivity.{name}"])
    function = (
        "(alpha + beta*theta/(mu + delta + gamma))/(mu + theta)*C + beta/(mu + delta + gamma)*I"
    )
    evidence = hbvjax.lyapunov(model.replace(pi=model.pi * 0.9 / hbvjax.r0(model)), function)
    yield claim(
        "Theorem 2: function 10 never rises, at R0 = 0.9", "yes", evidence.message, evidence.holds
    )
    yield checked("Adjoint equations", *all_of(check, "costates"))
    for name in formulae["laws"]:
        reading = ", reading theta for phi" if name == "g2" else ""
        yield checked(f"Law for {name}{reading}", check[f"laws.{name}"])
    table = hbvjax.compare_strategies(model)
    for strategy, claims in PETER_UPPER_BOUND_UNTIL.items():
        solution = table[strategy].solution
        for name, month in claims.items():
            leaves = solution.t[np.flatnonzero(solution.controls[name] > 0.999)[-1]]
            what = (
                f"Strategy {strategy} (objective {solution.objective:.5g}): {name} is 1 until month"
            )
            yield number(what, month, leaves, 0.15)
    for strategy, name, month in (("g1,g2", "I", 0.7), ("g2,g3", "C", 0.7), ("g1,g2,g3", "I", 0.5)):
        solution = table[strategy].solution
        left = np.interp(month, solution.t, solution.values[name])
        yield number(f"Strategy {strategy}: {name} at month {month}", 0, left, 1)
    yield claim("The best strategy", "g1,g2,g3", table.best, table.best == "g1,g2,g3")


def nwaokolo() -> Iterator[Row]:
    model, formulae = hbvjax.load("nwaokolo2020"), printed("claims/nwaokolo2020.toml")
    check = hbvjax.check_claims(model, **formulae)
    ratio = hbvjax.check_claims(model, r0="s0/s", definitions=formulae["definitions"])
    yield checked("Disease-free S, by 6", check["disease_free.S"])
    yield checked("R0 by 17", check["r0"])
    yield checked("R0 as S0 over the endemic S, in 29", ratio["r0"])
    yield checked("Endemic S, by 28", check["endemic.S"])
    yield checked("Endemic A, by 29", check["endemic.A"])
    yield number("Bound on the total, 3", 1, hbvjax.check_model(model).bound or 0)


def main() -> None:
    hbvjax.use_devices()
    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    papers = (kiemtore, otoo, peter, nwaokolo)
    rows = [(paper.__name__.title(), *row) for paper in papers for row in paper()]
    table = markdown_table(["Paper", "Claim", "Published", "Ours", "Verdict"], rows)
    publish("models/papers.md", "claims", table, "--write" in sys.argv)


if __name__ == "__main__":
    main()
