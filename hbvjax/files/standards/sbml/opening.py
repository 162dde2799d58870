"""Opening an SBML file, and refusing by name whatever has no counterpart here."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.parsers import expat

from hbvjax.common.errors import InputError, listing
from hbvjax.common.notices import Notice
from hbvjax.files.standards.libraries import Element, library
from hbvjax.files.text import decode, read_bytes

_MAX_MEGABYTES = 20
_DEEPEST = 250
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d/(\w+)/version\d")
_OF_NO_EFFECT = ("layout", "render", "groups")
# libSBML's rules on annotations, notes and ontology terms, which do not bear on the mathematics.
_OF_COMMENTS = (104, 107, 108)


def _require_plain_xml(text: str) -> None:
    """Refuse entities and deep nesting before libSBML, which has no limit on either."""
    parser, depth = expat.ParserCreate(), 0

    def refuse_doctype(*_: object) -> None:
        raise InputError("It has a DOCTYPE, whose entities are never expanded. Remove it.")

    def enter(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth == 1 and tag.rpartition(":")[2] != "sbml":
            raise InputError(f"This is XML, but not SBML: it begins with <{tag[:40]}>.")
        if depth > _DEEPEST:
            raise InputError(f"It is nested more than {_DEEPEST} deep.")

    def leave(_: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartDoctypeDeclHandler = refuse_doctype
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"This is not valid XML: {error}.") from None


def _require_core(text: str) -> None:
    """Refuse a file that uses an SBML package. One that is only declared has no effect."""
    for prefix, address in re.findall(r"xmlns:([\w.-]+)\s*=\s*[\"']([^\"']*)", text):
        package = _PACKAGE.fullmatch(address)
        if package and package[1] not in _OF_NO_EFFECT:
            is_used = re.search(rf"[<\s]{re.escape(prefix)}:(?!required\b)", text)
            if is_used or package[1] == "distrib":  # whose functions have no prefix
                raise InputError(
                    f"It uses the SBML package '{package[1]}', which is not supported."
                )


def errors_in(document: Element) -> list[str]:
    """Validate a document, and return the errors that bear on its mathematics."""
    sbml = library("libsbml")
    for kind in (sbml.LIBSBML_CAT_UNITS_CONSISTENCY, sbml.LIBSBML_CAT_MODELING_PRACTICE):
        document.setConsistencyChecks(kind, False)
    document.setConsistencyChecks(sbml.LIBSBML_CAT_SBO_CONSISTENCY, False)
    if not document.getNumErrors(sbml.LIBSBML_SEV_FATAL):
        document.checkConsistency()
    found = map(document.getError, range(document.getNumErrors()))
    return [
        f"line {one.getLine()}: {' '.join(one.getMessage().strip().splitlines()[-1].split())}"
        for one in found
        if one.getSeverity() >= sbml.LIBSBML_SEV_ERROR
        and one.getErrorId() // 100 not in _OF_COMMENTS
        and one.getPackage() not in _OF_NO_EFFECT
    ]


def event_label(event: Element, place: int) -> str:
    return f"event '{event.getId()}'" if event.getId() else f"event {place + 1}"


def _unsupported(model: Element) -> Iterator[str]:
    rules = (rule for rule in model.getListOfRules() if rule.isAlgebraic())
    yield from (f"the algebraic rule in line {rule.getLine()}" for rule in rules)
    fast = (one for one in model.getListOfReactions() if one.isSetFast() and one.getFast())
    yield from (f"the fast reaction '{one.getId()}'" for one in fast)
    for place, event in enumerate(model.getListOfEvents()):
        delay = event.getDelay().getMath() if event.isSetDelay() else None
        if delay is not None and not (delay.isNumber() and delay.getValue() == 0):
            yield f"the delay of {event_label(event, place)}"


def open_sbml(path: Path) -> tuple[Element, list[Notice]]:
    """Read and validate a file, and return its document and any warnings.

    The document must be kept for as long as its model is used.
    """
    sbml = library("libsbml")
    text, notes = decode(read_bytes(path, _MAX_MEGABYTES))
    text = re.sub(r"\A\s*<\?xml[^>]*\?>", '<?xml version="1.0" encoding="UTF-8"?>', text)
    _require_plain_xml(text)
    _require_core(text)
    document = sbml.readSBMLFromString(text)
    if document.getModel() and (found := list(_unsupported(document.getModel()))):
        raise InputError(f"This is not supported: {listing(found)}.")
    if errors := errors_in(document):
        raise InputError("This is not valid SBML.\n" + "\n".join(one[:300] for one in errors[:5]))
    if document.getModel() is None:
        raise InputError("The file holds no model.")
    if document.getLevel() == 1 and not document.setLevelAndVersion(2, 4, False):
        raise InputError("This file of SBML Level 1 cannot be read. Save it as Level 2 or 3.")
    return document, notes
