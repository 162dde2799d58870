"""An SBML file as the keys of a model file."""

from collections.abc import Sequence
from pathlib import Path

from hbvjax.common.notices import Notice
from hbvjax.files.model_file.document import Document

from .annotation import Extras, read_extras
from .contents import Contents, contents_of
from .importing import Importer
from .opening import open_sbml


def read_contents(path: Path) -> tuple[Contents, Extras]:
    document, notes = open_sbml(path)
    contents = contents_of(document.getModel())
    contents.notes += notes
    return contents, read_extras(document.getModel())


def read_sbml(path: Path, infected: Sequence[str] = ()) -> tuple[Document, list[Notice]]:
    contents, extras = read_contents(path)
    importer = Importer(contents)
    document = importer.document(infected or extras.infected)
    is_as_written = not infected or set(infected) == set(extras.infected)
    for flow in document.get("flows", ()):
        reaction = flow.get("name")
        if is_as_written and reaction in extras.infections:
            flow["infection"] = True
        if reaction in extras.flow_names:
            flow["name"] = extras.flow_names[reaction]
    return extras.keys | document, importer.notes
