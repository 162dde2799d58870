"""Reading an SBML file as the keys of a model file."""

from collections.abc import Sequence
from pathlib import Path

from hbvjax.common.notices import Notice
from hbvjax.files.model_file.document import Document

from .annotation import Annotation, read_annotation
from .contents import SbmlModel, contents_of
from .events import arrange_events
from .importing import Importer
from .opening import open_sbml


def read_contents(path: Path) -> tuple[SbmlModel, Annotation]:
    document, notes = open_sbml(path)
    contents = contents_of(document.getModel())
    contents.notes += notes
    arrange_events(contents)
    return contents, read_annotation(document.getModel())


def read_sbml(path: Path, infected: Sequence[str] = ()) -> tuple[Document, list[Notice]]:
    contents, annotation = read_contents(path)
    importer = Importer(contents)
    document = importer.document(infected or annotation.infected)
    is_as_written = not infected or set(infected) == set(annotation.infected)
    for flow in document.get("flows", ()):
        reaction = flow.get("name")
        if is_as_written and reaction in annotation.infections:
            flow["infection"] = True
        if reaction in annotation.flow_names:
            flow["name"] = annotation.flow_names[reaction]
    return annotation.keys | document, importer.notes
