"""Our annotation of an SBML model, which holds what R0 needs and SBML has no place for."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from xml.sax.saxutils import quoteattr

from hbvjax.common.errors import InputError
from hbvjax.files.model_file.document import Document, Entry
from hbvjax.files.standards.libraries import Element

_SPACE = "urn:hbvjax:model:1"
_KEYS = ("end", "time_unit", "period", "max_step")


class Annotation(NamedTuple):
    """The contents of the annotation.

    `infections` and the keys of `flow_names` are reactions. `keys` are those of a model file.
    """

    infected: Sequence[str] = ()
    infections: Sequence[str] = ()
    flow_names: Mapping[str, str] = {}
    keys: Document = {}


def annotation_xml(extras: Annotation) -> str:
    content = quoteattr(json.dumps(extras._asdict()))
    return f'<annotation><hbvjax:model xmlns:hbvjax="{_SPACE}" json={content}/></annotation>'


def read_annotation(model: Element) -> Annotation:
    annotation = model.getAnnotation()
    nodes = map(annotation.getChild, range(annotation.getNumChildren())) if annotation else ()
    node = next((one for one in nodes if one.getURI() == _SPACE), None)
    if node is None:
        return Annotation()
    try:
        stated = Entry(json.loads(node.getAttrValue("json")), "The annotation of hbvjax")
    except (ValueError, RecursionError):
        raise InputError("The annotation of hbvjax is damaged. Remove it.") from None
    return Annotation(
        infected=[one.text() for one in stated["infected"].items()],
        infections=[one.text() for one in stated["infections"].items()],
        flow_names={name: one.text() for name, one in stated["flow_names"].entries().items()},
        keys=stated["keys"].only(_KEYS).table(),
    )
