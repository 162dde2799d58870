"""Reading a text file of equations as the keys of a model file. It is parsed, and never run.

It states what an SBML model of rules does, so that importer does the rest.
"""

import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from hbvjax.common.errors import InputError, error_prefix, listing
from hbvjax.common.notices import Code, Notice
from hbvjax.expressions.printing.text import with_names
from hbvjax.expressions.tree import Call, Constant, Tree, names_in
from hbvjax.files.model_file.document import Document, Mistakes
from hbvjax.files.standards.names import Namer
from hbvjax.files.standards.sbml.contents import SbmlEvent, SbmlModel, Variable
from hbvjax.files.standards.sbml.importing import Importer
from hbvjax.files.standards.sbml.mathematics import TIME, ZERO, evaluated, named

from .formulae import FormulaReader
from .lines import Dialect, Line, dialect_of, odin_block, statements
from .statements import Kind, ParsedLine, parse_line

_CROSSINGS = {1: (">",), -1: ("<",), 0: (">", "<")}


class _Reader:
    """Gathers the statements into a model, and the mistakes with their lines."""

    def __init__(self, text: str, dialect: Dialect, name: str):
        self._dialect, self.mistakes = dialect, Mistakes()
        self._parsed_lines: list[ParsedLine] = []
        for line in statements(text, dialect):
            with self._on(line):
                self._parsed_lines += parse_line(line, dialect)
        # beta(t) = ... is a quantity that changes in time, and no function of something else.
        is_of_time = [
            one.kind is Kind.FUNCTION and one.details == ("t",) for one in self._parsed_lines
        ]
        functions = {one.name: one for one in self._parsed_lines if one.kind is Kind.FUNCTION}
        self._parsed_lines = [
            one._replace(kind=Kind.VALUE) if is_value else one
            for one, is_value in zip(self._parsed_lines, is_of_time, strict=True)
            if one.kind is not Kind.VALUE or one.name.lower() != one.formula.lower()  # aux x = x
        ]
        rates = [one.name for one in self._parsed_lines if one.kind is Kind.RATE]
        values = [one.name for one in self._parsed_lines if one.kind is Kind.VALUE]
        names = list(dict.fromkeys([*rates, *values]))
        self.contents = SbmlModel(name, "", Namer([*names, "t", "pi"]))
        self._rates, self._first_names = rates, dict[str, str]()
        self._formula = FormulaReader(dialect, names, functions, self._first_value)
        self.clock: dict[str, float] = {}

    @contextlib.contextmanager
    def _on(self, line: Line) -> Iterator[None]:
        with self.mistakes.noted(), error_prefix(f"Line {line.number} ({line.text[:60]}): "):
            yield

    def _first_value(self, name: str) -> str:
        if name not in self._first_names:
            self._first_names[name] = own = self.contents.namer(f"{name}_initial")
            self.contents.variables[own], self.contents.starts[own] = Variable(None), named(name)
        return self._first_names[name]

    def _setting(self, parsed: ParsedLine) -> None:
        key = {"t0": "start", "starttime": "start", "stoptime": "end", "total": "length"}
        if own := key.get(parsed.name.lower()):
            if names_in(tree := self._formula(parsed.formula)):
                raise InputError("Give this time as a number.")
            self.clock[own] = evaluated(tree, {})

    def _event(self, parsed: ParsedLine) -> None:
        """Read XPP's `global`, whose assignments are made together when a value crosses zero."""
        pairs = (part.partition("=") for part in parsed.details)
        values = {self._formula.spelling(n.strip()): self._formula(text) for n, _, text in pairs}
        for name in values.keys() - self.contents.variables.keys():
            raise InputError(f"'{name}' is no variable or parameter.")
        earlier: set[str] = set()
        for name, tree in values.items():
            if earlier.intersection(names_in(tree)):
                raise InputError(f"{name} reads what this event also sets. Put {name} first.")
            earlier.add(name)
        for sign in _CROSSINGS[int(parsed.name)]:
            test, label = (
                Call(sign, (self._formula(parsed.formula), ZERO)),
                f"line {parsed.line.number}",
            )
            self.contents.events.append(
                SbmlEvent(label, "", test, values, False, False, False, None)
            )

    def _value(self, parsed: ParsedLine, seen: set[tuple[Kind, str]]) -> None:
        name, contents = self._formula.spelling(parsed.name), self.contents
        kind = Kind.INITIAL if parsed.kind is Kind.VALUE and name in self._rates else parsed.kind
        if (kind, name) in seen:
            raise InputError(f"This is a second {kind.value} for {name}. Remove one.")
        seen.add((kind, name))
        if kind is Kind.INITIAL and name not in self._rates:
            raise InputError(f"{name} has no equation, such as d{name}/dt = ...")
        variable = contents.variables.setdefault(name, Variable(None))
        tree = self._formula(parsed.formula)
        if kind is Kind.INITIAL and parsed.details and not parsed.details[0].startswith("t"):
            start = evaluated(self._formula(parsed.details[0]), {})
            if self.clock.setdefault("start", start) != start and self._dialect is not Dialect.XPP:
                raise InputError(f"The model starts at {self.clock['start']:g}, and not here.")
        if kind is Kind.RATE:
            contents.rates[name] = tree
        elif names_in(tree):
            (contents.starts if kind is Kind.INITIAL else contents.rules)[name] = tree
        elif not math.isfinite(number := evaluated(tree, {})):
            raise InputError("This is not a finite number.")
        else:
            variable.value, variable.meaning = number, parsed.line.comment

    def read(self) -> None:
        seen: set[tuple[Kind, str]] = set()
        order = (Kind.SETTING, Kind.RATE, Kind.VALUE, Kind.INITIAL, Kind.EVENT)
        for parsed in (one for kind in order for one in self._parsed_lines if one.kind is kind):
            with self._on(parsed.line):
                if parsed.kind in (Kind.SETTING, Kind.EVENT):
                    (self._setting if parsed.kind is Kind.SETTING else self._event)(parsed)
                else:
                    self._value(parsed, seen)
        unset = [name for name in self._rates if (Kind.INITIAL, name) not in seen]
        with self.mistakes.noted():
            if not (self._rates or self.mistakes):
                raise InputError("It has no differential equation, such as dS/dt = -beta*S*I.")
            if unset and self._dialect is not Dialect.XPP:
                example = f"as in {unset[0]}(0) = 10"
                raise InputError(f"Give an initial value, {example}, for: {listing(unset)}.")
        self.mistakes.raise_any()
        for name in unset:
            self.contents.variables[name].value = 0.0
        if unset:
            text = f"These have no initial value, and start at 0, as in XPP: {listing(unset)}."
            self.contents.notes.append(Notice(Code.CONSTANT_ASSUMED, text))
        start: Tree = Constant(self.clock.get("start", 0.0))
        for name, tree in self.contents.starts.items():
            self.contents.starts[name] = with_names(tree, lambda n: start if n == TIME else n)


def read_equations(
    path: Path, text: str, infected: Sequence[str] = ()
) -> tuple[Document, list[Notice]]:
    """Return the keys of a model file and any warnings, or refuse by naming each faulty line."""
    dialect = dialect_of(path.suffix, text)
    text, has_more = odin_block(text) if dialect is Dialect.ODIN else (text, False)
    reader = _Reader(text, dialect, path.stem)
    reader.read()
    importer, clock = Importer(reader.contents), reader.clock
    if "length" in clock:
        clock["end"] = clock.get("start", 0.0) + clock.pop("length")
    document = importer.document(infected) | {key: one for key, one in clock.items() if one}
    text = "Only the call of odin is read. Values that the code after it gives are not used."
    return document, [*importer.notes, *[Notice(Code.NOT_CONVERTED, text)] * has_more]
