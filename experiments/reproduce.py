"""Each numerical claim and closed form in the four papers, beside hbvjax's value.

    python experiments/reproduce.py [--write]

Every verdict is computed. With --write, the table replaces that in docs/papers.md.
"""

import sys
import tomllib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from claims import closed_forms as forms
from claims.derivations import OTOO_COSTATES, OTOO_LAWS
from pages import DOCS, markdown_table, publish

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
PETER_TABLE_1 = {"pi": 1.0, "beta": 0.8873, "alpha": 0.1127, "p": 0.0902, "theta": -0.0827}
PETER_TABLE_1 |= {"gamma": -0.1972, "delta": -0.5127, "mu": -1.2074}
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


def checked(what: str, errors: dict[str, float], wrong: tuple[str, ...]) -> Row:
    ours = f"relative error {max(errors.values()):.0e}" if set(errors) & set(wrong) else "the same"
    return claim(what, "as printed", ours, not set(errors) & set(wrong))


def kiemtore() -> Iterator[Row]:
    counts, shares = hbvjax.load("kiemtore2024"), hbvjax.load("kiemtore2024-normalised")
    found, printed = hbvjax.analyse(shares), forms.kiemtore(shares, as_printed=True)
    mended, ours = forms.kiemtore(shares), forms.general(found)
    yield number("R0 reported for Table 4", 2.5088, found.r0, 5e-5)
    yield number("Disease-free v, by 3.12 as extracted", printed["V0"], ours["V0"])
    yield number("The same, with phi2 p2 for phi2 p1", mended["V0"], ours["V0"])
    yield number("R0 by 3.13 (omega1 twice), with that change", mended["R0 by 3.13"], found.r0)
    yield number("R0 by 3.23, with that change", mended["R0"], found.r0)

    class WithReactivation(type(shares)):  # type: ignore[misc]
        infected = (*shares.infected, "R")

    yield number(
        "Threshold of 2.4, reactivation counted", mended["R0"], hbvjax.r0(WithReactivation())
    )
    yield number("Threshold of 2.1, growth counted", mended["R0"], hbvjax.r0(counts))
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
    for name, index in KIEMTORE_TABLE_5.items():
        yield number(f"Table 5, {name}", index, found.sensitivity[name], 5e-7)


def otoo() -> Iterator[Row]:
    model = hbvjax.load("otoo2021")
    ours, printed = forms.general(hbvjax.analyse(model)), forms.otoo(model)
    yield number("Disease-free S, by 9", printed["S0"], ours["S0"])
    yield number("Disease-free recovered, by 9", 0, hbvjax.disease_free(model).state["R"])
    yield number("R0 by 15, at the state 9", printed["R0"], ours["R0"])
    yield number("R0 by 15, at our state", forms.otoo(model, ours["S0"])["R0"], ours["R0"])
    yield number(
        "Bound on the total, 5", model.mu1 / model.mu2, hbvjax.check_model(model).bound or 0
    )
    high = model.replace(beta1=10)
    ours, printed = forms.general(hbvjax.analyse(high)), forms.otoo(high)
    for name in ("S*", "E*", "I*", "T*", "V*", "R*"):
        yield number(f"Endemic {name[0]} at beta1 = 10", printed[name], ours[name])
    evidence = hbvjax.lyapunov(high, "volterra")
    yield claim(
        "Theorem 4.1: function 25 never rises, at beta1 = 10",
        "yes",
        evidence.message,
        evidence.holds,
    )
    check = hbvjax.check_adjoint(model, costates=OTOO_COSTATES, laws=OTOO_LAWS)
    yield checked("Adjoint system 47", check.equations, check.wrong)
    yield checked("Characterisation 50", check.laws, check.wrong)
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
    found = hbvjax.analyse(model)
    ours, printed = forms.general(found), forms.peter(model)
    yield number("Disease-free S, by 8", printed["S0"], ours["S0"])
    yield number("R0 by 9", printed["R0"], ours["R0"])
    for name in ("S*", "C*", "I*", "R*"):
        yield number(f"Endemic {name[0]}", printed[name], ours[name])
    for name, index in PETER_TABLE_1.items():
        yield number(f"Table 1, {name}", index, found.sensitivity[name], 5e-5)
    function = (
        "(alpha + beta*theta/(mu + delta + gamma))/(mu + theta)*C + beta/(mu + delta + gamma)*I"
    )
    evidence = hbvjax.lyapunov(model.replace(pi=model.pi * 0.9 / found.r0), function)
    yield claim(
        "Theorem 2: function 10 never rises, at R0 = 0.9", "yes", evidence.message, evidence.holds
    )
    derivation = tomllib.loads((DOCS.parent / "examples" / "peter2020_derivation.toml").read_text())
    check = hbvjax.check_adjoint(model, **derivation)
    yield checked("Adjoint equations", check.equations, check.wrong)
    for name, error in check.laws.items():
        yield checked(
            f"Law for {name}" + ", reading theta for phi" * (name == "g2"),
            {name: error},
            check.wrong,
        )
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
    model = hbvjax.load("nwaokolo2020")
    ours, printed = forms.general(hbvjax.analyse(model)), forms.nwaokolo(model)
    yield number("Disease-free S, by 6", printed["S0"], ours["S0"])
    yield number("R0 by 17", printed["R0 by 17"], ours["R0"])
    yield number("R0 as S0 over the endemic S, in 29", printed["R0"], ours["R0"])
    critical = model.replace(beta=model.beta / ours["R0"])
    yield number(
        "Formula 17 where our R0 is 1", forms.nwaokolo(critical)["R0 by 17"], hbvjax.r0(critical)
    )
    yield number("Endemic S, by 28", printed["S*"], ours["S*"])
    yield number("Endemic A, by 29", printed["A*"], ours["A*"])
    yield number("Bound on the total, 3", 1, hbvjax.check_model(model).bound or 0)


def main() -> None:
    hbvjax.use_devices()
    warnings.simplefilter("ignore", hbvjax.ModelWarning)
    papers = (kiemtore, otoo, peter, nwaokolo)
    rows = [(paper.__name__.title(), *row) for paper in papers for row in paper()]
    table = markdown_table(["Paper", "Claim", "Published", "Ours", "Verdict"], rows)
    publish("papers.md", "claims", table, "--write" in sys.argv)


if __name__ == "__main__":
    main()
