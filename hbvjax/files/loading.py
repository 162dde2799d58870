"""`load`: a model from its name, its file or a saved fit."""

from pathlib import Path

from hbvjax.common.errors import InputError, suggestion
from hbvjax.common.notices import Notice, warn
from hbvjax.model.model import Model
from hbvjax.models import BUILT_IN

from .model_file.building import build_model
from .model_file.document import Document, Entry, parse_toml
from .results.saved_fit import load_fitted_model
from .text import decode, read_bytes

MAX_MEGABYTES = 2


def model_names() -> tuple[str, ...]:
    """The names of the built-in models."""
    return tuple(BUILT_IN)


def saved_fit_at(source: str | Path) -> Path | None:
    path = Path(source)
    if source in BUILT_IN or not (path.suffix.lower() == ".json" or path.is_dir()):
        return None
    return path / "fit.json" if path.is_dir() else path


def read_toml(path: Path) -> tuple[Document, list[Notice]]:
    raw = read_bytes(path, MAX_MEGABYTES)
    try:
        text, notes = decode(raw)
        return parse_toml(text), [Notice(note.code, f"{path}: {note}") for note in notes]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def load(source: str | Path) -> Model:
    """A model, from wherever it is stated.

    Args:
        source: The name of a built-in, the path of a model file, or that of a saved `fit.json`
            or its folder, which gives the fitted model.
    """
    if isinstance(source, str) and source in BUILT_IN:
        return BUILT_IN[source]()
    path = Path(source)
    if len(str(path)) > 4000 or len(path.name) > 250:
        raise InputError("Give the name of a built-in model or the path of a file, not its text.")
    if saved := saved_fit_at(path):
        return load_fitted_model(saved)
    if not path.exists() and not path.suffix:
        raise InputError(
            f"There is no model or file '{source}'. {suggestion(str(source), BUILT_IN)}"
        )
    document, notes = read_toml(path)
    try:
        model, assumed = build_model(document, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    warn(notes + assumed)
    return model


def read_derivation(path: Path) -> dict[str, dict[str, str]]:
    """An author's own [costates] and [laws], as arguments of `check_adjoint`."""
    document = read_toml(path)[0]
    with Entry(None, str(path)).blamed():
        root = Entry(document).only(("costates", "laws"))
        return {
            table: {name: entry.expression().text for name, entry in root[table].named().items()}
            for table in ("costates", "laws")
        }
