"""`derive`, and what it returns."""

from dataclasses import dataclass, field

from hbvjax.common.errors import ComputationError, InputError, listing
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.common.results import Frame, Tabular, frame
from hbvjax.expressions.printing.latex import aligned
from hbvjax.expressions.printing.text import tree_text
from hbvjax.expressions.tree import Tree
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager

from .abbreviations import add_abbreviations, add_exit_rates
from .context import Formula, Part, TreeMatrix
from .display import blocks_of, part_latex, part_text
from .endemic import Endemic
from .steps import DerivationSteps
from .texts import FormulaWriter, TextRows, TextsByName


@dataclass(frozen=True)
class Derivation(Tabular):
    """Formulae as model-file expressions in the parameters and the `abbreviations`, or None.

    `left_out` gives the reason for each None. Printing this shows it all as text, and `latex`
    typesets it. With delays, `characteristic` has the name of its `variable`, and the function
    whose roots decide stability: in `general`, and at the `disease_free` state.
    """

    abbreviations: dict[str, str]
    disease_free: TextsByName | None
    infected: tuple[str, ...]
    F: TextRows | None
    V: TextRows | None
    next_generation: TextRows | None
    r0: str | None
    r0_of_mean_rates: str | None
    reproduction_numbers: list[dict[str, object]]
    sensitivity: TextsByName | None
    jacobian: TextRows | None
    characteristic: TextsByName | None
    endemic: TextsByName | None
    endemic_states: list[dict[str, object]]
    centre_manifold: dict[str, object] | None
    hamiltonian: str | None
    costates: TextsByName | None
    transversality: TextsByName | None
    laws: TextsByName | None
    switching: TextsByName | None
    multipliers: dict[str, str]
    left_out: dict[str, str]
    warnings: tuple[Notice, ...]
    _parts: dict[str, Part] = field(repr=False)
    _names: dict[str, str] = field(repr=False)

    def __str__(self) -> str:
        return "\n\n".join(map(part_text, self._parts.values()))

    def latex(self) -> str:
        """Write the derivation as LaTeX for the body of a paper. It needs the package amsmath."""
        parts = "\n\n".join(part_latex(part, self._names) for part in self._parts.values())
        # Otherwise a long list of formulae runs off the foot of the page.
        return f"\\begingroup\\allowdisplaybreaks\n{parts}\n\\endgroup\n"

    def to_frame(self) -> Frame:
        rows = [
            (part.title, tree_text(line.left).strip(), _one_line(line.right))
            for part in self._parts.values()
            for line in part.lines
            if isinstance(line, Formula)
        ]
        return frame(rows, columns=["part", "name", "formula"])

    def _repr_html_(self) -> None:  # type: ignore[override]
        """Decline to show HTML, so that a notebook shows the LaTeX."""

    def _repr_latex_(self) -> str:
        shown = []
        for part in self._parts.values():
            blocks = [one for one in blocks_of(part, self._names) if not isinstance(one, str)]
            if blocks:
                shown += [rf"$$\textbf{{{part.title}}}$$", *(f"$${aligned(b)}$$" for b in blocks)]
        return "\n".join(shown)


def parts_of(derivation: Derivation) -> dict[str, Part]:
    return derivation._parts


def names_of(derivation: Derivation) -> dict[str, str]:
    """Return the LaTeX of each name in a derivation."""
    return derivation._names


def _one_line(right: Tree | TreeMatrix) -> str:
    if not isinstance(right, list):
        return tree_text(right)
    return "; ".join(", ".join(map(tree_text, row)) for row in right)


def _written_parts(steps: DerivationSteps) -> dict[str, Part]:
    """Return the parts that say anything, with their abbreviations."""
    parts, abbreviations = steps.parts, steps.notation.trees
    algebraic = [part for key, part in parts.items() if key != "control"]
    if steps.rates:
        exits = {x.name: str(rate) for x, rate in steps.rates.exits.items()}
        is_scaled = bool(steps.rates.growing.any())
        add_exit_rates(parts["exit_rates"], exits, algebraic, abbreviations, is_scaled)
    add_abbreviations(algebraic, abbreviations)
    return {key: part for key, part in parts.items() if part.lines or part.left_out}


def _main_state(states: list[Endemic]) -> Endemic | None:
    """Choose the fullest state that exists at the stated values, if it has a closed form."""
    main = max(reversed(states), key=lambda one: one.exists, default=None)
    return main if main and main.root is None else None


def _warnings(steps: DerivationSteps) -> tuple[Notice, ...]:
    if not steps.pinned:
        return ()
    values = steps.context.trials[0].values
    pinned = listing(f"{name} = {values[name]:g}" for name in steps.pinned)
    text = (
        f"The formulae of R0 and of the equilibria hold only at {pinned}. Other values change what "
        "the model conserves, or whether it has an R0."
    )
    return (Notice(Code.HOLDS_AT_THESE_VALUES, text),)


def _result(steps: DerivationSteps) -> Derivation:
    writer, model, control = FormulaWriter(steps), steps.context.model, steps.pontryagin
    r0 = None if steps.r0 is None else writer.meaning(steps.r0.name)
    main, largest, centre = (
        _main_state(steps.endemic),
        steps.largest_infection,
        steps.centre_manifold,
    )
    alone = writer.standing_alone
    return Derivation(
        disease_free=writer.texts(steps.disease_free),
        infected=tuple(name for name in model.compartments if name in model.infected),
        F=writer.rows(steps.matrices.get("F")),
        V=writer.rows(steps.matrices.get("V")),
        next_generation=writer.rows(steps.matrices.get("K")),
        r0=r0 if steps.is_threshold else None,
        r0_of_mean_rates=None if steps.is_threshold else r0,
        reproduction_numbers=list(
            map(writer.infection, steps.infections if steps.is_threshold else ())
        ),
        sensitivity=writer.texts(steps.indices.get(largest.number) if largest else None),
        jacobian=writer.rows(steps.matrices.get("J")),
        characteristic=writer.texts(steps.characteristic or None),
        endemic=writer.texts(main.state if main else None),
        endemic_states=list(map(writer.endemic, steps.endemic)),
        centre_manifold=writer.centre_manifold(centre) if centre else None,
        hamiltonian=alone({"H": control.conditions.hamiltonian})["H"] if control else None,
        costates=alone(control.conditions.costates) if control else None,
        transversality=alone(control.conditions.transversality) if control else None,
        laws=alone(control.laws) if control else None,
        switching=alone(control.switching) if control else None,
        multipliers=control.multipliers if control else {},
        abbreviations=writer.abbreviations(),
        left_out={what: why for one in steps.parts.values() for what, why in one.left_out.items()},
        warnings=_warnings(steps),
        _parts=_written_parts(steps),
        _names=steps.notation.latex,
    )


@eager()
def derive(model: Model, *, seconds: float = 5.0, seed: int = 0) -> Derivation:
    """Derive the algebra of a paper, as formulae.

    These are the disease-free state, F, V, R0 and its indices, the Jacobian, the endemic states,
    the direction of the bifurcation, and Pontryagin's conditions. With delays, the characteristic
    equation takes the place of the Jacobian.

    Every formula is checked against the numerical answer, at the stated values and at random ones.
    One that fails, or that is not found in time, is left out with the reason.

    Args:
        model: A model. Hold one that changes in time with `model.at(time)`.
        seconds: The time limit for finding each formula.
        seed: For the random values.

    Returns:
        The formulae as texts. `print` shows them, and `latex()` typesets them.
    """
    if not 0 < seconds < 1e6:
        raise InputError(f"The time limit must be a positive number of seconds, not {seconds:g}.")
    steps = DerivationSteps(model, seconds, seed)
    steps.up_to_r0()
    steps.equilibria()
    steps.sensitivity()
    steps.control()
    result = _result(steps)
    if not any(isinstance(line, Formula) for part in steps.parts.values() for line in part.lines):
        raise ComputationError(f"Nothing could be derived. {next(iter(result.left_out.values()))}")
    warn(result.warnings)
    return result
