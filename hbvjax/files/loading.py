"""`load`: a model from its name, its file or a saved fit.

Each reader is imported only for its own kind of source, since together they take long to import.
"""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from hbvjax.common.errors import InputError, choose, listing, suggestion
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.model.model import Model
from hbvjax.models import BUILT_IN

from .model_file.document import Document, Entry, parse_toml
from .standards.libraries import ARCHIVE_SUFFIXES, PETAB_SUFFIXES, SBML_SUFFIXES
from .text import decode, naming, read_bytes

MAX_MEGABYTES = 2
_STANDARD_SUFFIXES = (*SBML_SUFFIXES, *PETAB_SUFFIXES, *ARCHIVE_SUFFIXES)
_EQUATION_SUFFIXES = (".txt", ".ode", ".mmd", ".r")
_OF_A_MODEL_FILE = re.compile(
    r"""^\s*(\[compartments\]|compartments\s*[=.]|model\s*=\s*["'])""", re.MULTILINE
)
_CLAIM_TABLES = ("definitions", "disease_free", "endemic", "sensitivity", "costates", "laws")


def model_names() -> tuple[str, ...]:
    """Return the names of the built-in models."""
    return tuple(BUILT_IN)


def saved_fit_at(source: str | Path) -> Path | None:
    path = Path(source)
    if source in BUILT_IN or not (path.suffix.lower() == ".json" or path.is_dir()):
        return None
    return path / "fit.json" if path.is_dir() else path


def read_toml(path: Path) -> tuple[Document, list[Notice]]:
    with naming(path):
        text, notes = decode(read_bytes(path, MAX_MEGABYTES))
        return parse_toml(text), [Notice(note.code, f"{path}: {note}") for note in notes]


def _in_condition(model: Model, estimates: dict[str, float], condition: str) -> Model:
    from hbvjax.fitting.problem import objective_of
    from hbvjax.fitting.search.single_solves import models_at, require_steady_state

    problem = model.fit_problem()
    if problem is None or not problem.data.labels:
        raise InputError(f"{model.name} has no conditions. They come from `by` in a [fit] table.")
    objective = objective_of(problem)
    stated = dict(zip(objective.free, objective.stated_values().tolist(), strict=True))
    chosen = choose(condition, models_at(objective, stated | estimates), "condition")
    require_steady_state(objective, chosen, condition)
    return chosen


def load(
    source: str | Path, *, infected: Sequence[str] | str = (), condition: str | None = None
) -> Model:
    """Return a model, from wherever it is stated.

    Args:
        source: The name of a built-in; the path of a model file, of equations (`.txt`, `.ode`,
            `.mmd`, `.R`), of SBML (`.xml`, `.sbml`), of a PEtab problem (`.yaml`) or of a COMBINE
            archive (`.omex`); or that of a saved `fit.json` or its folder, which gives the fitted
            model.
        infected: The infected compartments, which only a model file states. The new infections are
            then proposed from the structure, and named in a warning.
        condition: One region or experiment of the model's fit problem, whose values to take.
    """
    model, estimates = _load(source, [infected] if isinstance(infected, str) else infected)
    if condition is not None:
        return _in_condition(model, estimates, condition)
    if estimates and (problem := model.fit_problem()):
        text = (
            "This fit has conditions, and the model has only the estimates that they share. For "
            "the values of one, name it with --condition: "
            f"{listing(dict.fromkeys(problem.data.labels))}."
        )
        warn([Notice(Code.SHARED_VALUES_ONLY, text)])
    return model


def _equations_in(path: Path) -> tuple[str, list[Notice]] | None:
    """Return the text of a file of equations, or None. A model file may have any name."""
    if path.suffix.lower() not in _EQUATION_SUFFIXES:
        return None
    raw = read_bytes(path, MAX_MEGABYTES)
    try:
        text, notes = decode(raw)
    except InputError:
        raise InputError(
            f"{path}: This is not text. Copy its equations into a text file."
        ) from None
    return None if _OF_A_MODEL_FILE.search(text) else (text, notes)


def is_imported(path: Path) -> bool:
    """Whether a file is in another format than ours, and so is translated as it is read."""
    return path.suffix.lower() in _STANDARD_SUFFIXES or _equations_in(path) is not None


def _imported(path: Path, infected: Sequence[str]) -> tuple[Document, list[Notice]] | None:
    """Translate a file in another format to a model file's keys, or return None if it is ours."""
    if found := _equations_in(path):
        from .equations.reading import read_equations

        with naming(path):
            document, assumed = read_equations(path, found[0], infected)
        return document, [*found[1], *assumed]
    if path.suffix.lower() not in _STANDARD_SUFFIXES:
        return None
    from .standards.archive import unpacked
    from .standards.petab.reading import read_petab
    from .standards.sbml.reading import read_sbml

    with naming(path), ExitStack() as stack:
        is_archive = path.suffix.lower() in ARCHIVE_SUFFIXES
        own, notes = stack.enter_context(unpacked(path)) if is_archive else (path, [])
        read = read_petab if own.suffix.lower() in PETAB_SUFFIXES else read_sbml
        document, assumed = read(own, infected)
        return document, [*notes, *assumed]


def _load(source: str | Path, infected: Sequence[str]) -> tuple[Model, dict[str, float]]:
    """Load a model, with the estimates if it is a saved fit that has conditions."""
    if infected and (source in BUILT_IN or saved_fit_at(source)):
        raise InputError(
            "--infected is for SBML, PEtab, equations and model files. This has its own."
        )
    if isinstance(source, str) and source in BUILT_IN:
        return BUILT_IN[source](), {}
    path = Path(source)
    if len(str(path)) > 4000 or len(path.name) > 250:
        raise InputError("Give the name of a built-in model or the path of a file, not its text.")
    if saved := saved_fit_at(path):
        from .results.saved_fit import load_fitted_model

        return load_fitted_model(saved)
    if not path.exists() and not path.suffix:
        raise InputError(
            f"There is no model or file '{source}'. {suggestion(str(source), BUILT_IN)}"
        )
    return _from_file(path, infected), {}


def _from_file(path: Path, infected: Sequence[str]) -> Model:
    from .model_file.building import build_model
    from .model_file.infections import with_infections

    imported = _imported(path, infected)
    document, notes = imported or read_toml(path)
    with naming(path):
        if infected:
            named = document["infected"] if imported else infected
            document, proposed = with_infections(document, named)
            notes += proposed
        model, assumed = build_model(document, path)
    warn(notes + assumed)
    return model


def read_claims(path: Path) -> Document:
    """Return an author's own formulae, as arguments of `check_claims`."""
    document = read_toml(path)[0]
    with naming(path):
        root = Entry(document).only(("r0", "abbreviations", *_CLAIM_TABLES))
        claims: Document = {
            table: {name: entry.expression().text for name, entry in root[table].named().items()}
            for table in ("abbreviations", *_CLAIM_TABLES)
        }
        for name, text in claims.pop("abbreviations").items():  # as `derive` calls them
            if claims["definitions"].setdefault(name, text) != text:
                raise root["abbreviations"][name].error("This is among the definitions too.")
        return claims | {"r0": root["r0"].expression().text if root["r0"] else None}
