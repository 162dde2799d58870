"""`check_claims`: checking an author's algebra against the model."""

from collections.abc import Mapping
from typing import TypeAlias

from hbvjax.common.errors import InputError, require_known
from hbvjax.control.adjoint import AdjointCheck, check_adjoint
from hbvjax.control.problem import ControlProblem
from hbvjax.expressions.tokens import canonical
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager

from .checker import ClaimChecker
from .formulae import R0, dependency_order, known_names, parsed, written_out
from .verdicts import Claim, ClaimCheck, Outcome

Formulae: TypeAlias = Mapping[str, str | float] | None


def _control_claims(check: AdjointCheck) -> list[Claim]:
    return [
        Claim(
            f"{table}.{name}",
            Outcome.WRONG if name in check.wrong else Outcome.RIGHT,
            f"Its largest relative error is {error:.1e}.",
            point=check.counterexamples.get(name),
        )
        for table, errors in (("costates", check.equations), ("laws", check.laws))
        for name, error in errors.items()
    ]


@eager()
def check_claims(
    model: Model | ControlProblem,
    *,
    r0: str | float | None = None,
    disease_free: Formulae = None,
    endemic: Formulae = None,
    sensitivity: Formulae = None,
    costates: Formulae = None,
    laws: Formulae = None,
    definitions: Formulae = None,
    intervals: int | None = None,
    seed: int = 0,
) -> ClaimCheck:
    """Try your own formulae against the model, and give a point at which each wrong one fails.

    A bare number is compared at the stated values, to its own digits. In the tables, `R0` stands
    for your `r0`, or without one for the model's.

    Args:
        model: The model, or a control problem on it.
        r0: Your formula, in which a compartment stands for its disease-free value. One that is
            not R0 but crosses 1 with it passes, as "another threshold".
        disease_free: Your formula for any compartment. It may use the others.
        endemic: The same for an endemic state.
        sensitivity: Your index of R0, by parameter.
        costates: As for `check_adjoint`.
        laws: As for `check_adjoint`.
        definitions: Your own abbreviations, in any order.
        intervals: As for `check_adjoint`.
        seed: For the random points.

    Returns:
        The `claims`, each with its `verdict`, the names of those that are `wrong`, and whether
        all `passed`.
    """
    problem, model = model, model.model if isinstance(model, ControlProblem) else model
    taken = known_names(model)
    for name in (
        name
        for name in map(canonical, definitions or {})
        if name in [*model.compartments, *model.parameters]
    ):
        raise InputError(f"definitions.{name}: The model has this name already. Choose another.")
    known = [*taken, *map(canonical, definitions or {}), R0]
    extended = [*known, *(f"lambda_{name}" for name in model.compartments)]
    meanings = parsed(definitions, "definitions", extended)
    dependency_order(meanings.values(), meanings)  # refuses a circle
    own = parsed(None if r0 is None else {"r0": r0}, "", known).get("r0")
    tables = {}
    for table, given, names, what in (
        ("disease_free", disease_free, model.compartments, "compartment"),
        ("endemic", endemic, model.compartments, "compartment"),
        ("sensitivity", sensitivity, model.parameters, "parameter"),
    ):
        tables[table] = parsed(given, table, known)
        for name in tables[table]:
            require_known(name, names, f"{what} in {table}:")
    wanted = [
        *([own] if own else []),
        *(one for table in tables.values() for one in table.values()),
    ]
    if not (wanted or costates or laws):
        raise InputError(
            "There is no claim to check. Give r0, disease_free, endemic, sensitivity, costates "
            "or laws."
        )

    claims, adjoint = [], None
    if wanted:
        for name in dependency_order(wanted, meanings):
            parsed({name: meanings[name].text}, "definitions", known)  # refuses a costate
        if (
            own
            and R0 not in [*taken, *meanings]
            and any(
                R0 in one.names
                for one in (own, *map(meanings.get, dependency_order([own], meanings)))
                if one
            )
        ):
            raise InputError("r0: The formula of R0 cannot read R0.")
        checker = ClaimChecker(model, meanings, own, wanted, seed)
        claims += [checker.r0(own)] if own else []
        claims += checker.disease_free(tables["disease_free"])
        claims += checker.endemic(tables["endemic"]) if tables["endemic"] else []
        claims += checker.sensitivity(tables["sensitivity"])
    if costates or laws:
        equations, formulae = (
            {
                name: written_out(one, meanings)
                for name, one in parsed(given, table, extended).items()
            }
            for table, given in (("costates", costates), ("laws", laws))
        )
        adjoint = check_adjoint(
            problem, costates=equations, laws=formulae, intervals=intervals, seed=seed
        )
        claims += _control_claims(adjoint)
    wrong = tuple(one.name for one in claims if one.verdict is Outcome.WRONG)
    passed = all(one.passed for one in claims) and (adjoint is None or adjoint.passed)
    return ClaimCheck(tuple(claims), wrong, passed, adjoint)
