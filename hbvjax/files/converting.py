"""`convert`: from other formats to a model file, and from any model to SBML."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Code, Notice, warn
from hbvjax.model.model import Model
from hbvjax.runtime.eager import eager

from .loading import is_imported, load
from .model_file.document import Document
from .model_file.file_model import FileModel, statement_of
from .model_file.problems.projection import DECISION_TABLES
from .results.writing import staged
from .standards.libraries import SBML_SUFFIXES

_FIRST = ("name", "time_unit", "start", "end", "infected")
_NOT_IN_SBML = ("fit", "control", "scenarios", "disease_free", "structure", *DECISION_TABLES)


def _model_file(document: Document) -> str:
    import tomlkit as toml

    def item(value: object, depth: int) -> Any:
        """Convert a value to TOML. Only sections, and the tables of [fit], get a heading."""
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return toml.item([{key: item(one, 0) for key, one in row.items()} for row in value])
        if not isinstance(value, dict):
            return value
        table = toml.table() if depth > 0 else toml.inline_table()
        for key, one in value.items():
            table[key] = item(one, {"fit": 2, "data": 2}.get(key, depth - 1) if depth > 1 else 0)
        return table

    ordered = {key: document[key] for key in (*_FIRST, *document) if key in document}
    return toml.dumps(item(ordered, 2)).rstrip() + "\n"


def _left_behind(model: Model) -> list[Notice]:
    stated = statement_of(model).document if isinstance(model, FileModel) else {}
    keys = listing(f"[{key}]" for key in _NOT_IN_SBML if stated.get(key))
    return [Notice(Code.NOT_CONVERTED, f"SBML has no place for: {keys}.")] if keys else []


@eager()
def convert(
    source: Model | str | Path,
    target: str | Path,
    *,
    infected: Sequence[str] | str = (),
    overwrite: bool = False,
) -> None:
    """Write equations, SBML or PEtab as a model file, or any model as SBML.

    SBML and PEtab need the `sbml` extra.

    Args:
        source: A model, or whatever `load` takes.
        target: The file to write: `.toml`, or `.xml` or `.sbml`.
        infected: As for `load`.
        overwrite: Replace the target if it exists.
    """
    target = Path(target)
    if target.suffix.lower() not in (".toml", *SBML_SUFFIXES):
        raise InputError(f"Name the file to write with .toml, .xml or .sbml, not '{target.name}'.")
    if target.exists() and not overwrite:
        raise InputError(f"{target} exists. Choose another name, or replace it with --overwrite.")
    inputs = [] if isinstance(source, Model) else [Path(source)]
    if target.suffix.lower() == ".toml" and not any(map(is_imported, inputs)):
        raise InputError(
            "A model file is written from SBML (.xml, .sbml, .omex), PEtab (.yaml) or equations "
            "(.txt, .ode, .mmd, .R) only."
        )
    model = source if isinstance(source, Model) else load(source, infected=infected)
    if isinstance(model, FileModel) and target.suffix.lower() == ".toml":
        text = _model_file(statement_of(model).document)
    else:
        from .standards.sbml.exporting import sbml_text  # SymPy is slow to import

        text, notes = sbml_text(model)
        warn([*notes, *_left_behind(model)])
    with staged(target.parent, inputs) as scratch:
        (scratch / target.name).write_text(text, encoding="utf-8")
