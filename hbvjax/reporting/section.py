"""What a report is made of, whatever format it is written in."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

from hbvjax.common.errors import ComputationError, InputError
from hbvjax.common.notices import Notice
from hbvjax.common.results import Tabular
from hbvjax.expressions.printing.latex import Display
from hbvjax.expressions.printing.prose import Math, runs

from .exhibit import Exhibit
from .exhibits import exhibits

DOES_NOT_APPLY = "Does not apply"


class LeftOut(ComputationError):
    """A costly section was skipped, or ran out of time."""


class Verbatim(str):
    """A user's own words, in which nothing is taken for a symbol."""


class Paragraph(NamedTuple):
    """A paragraph, as runs of text and of `Math`."""

    runs: list[str]


class Equations(NamedTuple):
    displays: list[Display]


class Passage(NamedTuple):
    """Algebra that has a file of its own, `name`.tex, for a paper to include."""

    name: str
    title: str
    blocks: list[Paragraph | Equations]

    @property
    def is_long(self) -> bool:
        """Whether it would fill more than a page and a half."""
        return sum(len(one.displays) for one in self.blocks if isinstance(one, Equations)) > 40


Block: TypeAlias = Paragraph | Equations | Passage | Exhibit


def paragraph(parts: Iterable[str], names: Mapping[str, str]) -> Paragraph:
    pieces = ([one] if isinstance(one, Math | Verbatim) else runs(one, names) for one in parts)
    return Paragraph([run for piece in pieces for run in piece])


@dataclass
class Section:
    """One section of a report, as its chapter builds it.

    `basis` says which values the parameters have, and ends each caption that depends on them.
    """

    title: str
    names: Mapping[str, str]
    basis: str = ""
    blocks: list[Block] = field(default_factory=list)
    cautions: list[Notice] = field(default_factory=list)
    findings: list[Paragraph] = field(default_factory=list)
    reasons: dict[str, str] = field(default_factory=dict)  # of failures, with where each was said

    def say(self, *parts: str) -> None:
        """Add a paragraph."""
        self.blocks.append(paragraph(parts, self.names))

    def find(self, *parts: str) -> None:
        """Add a line to the findings that open the report."""
        self.findings.append(paragraph(parts, self.names))

    def add(self, *shown: Exhibit) -> None:
        """Add figures and tables, each with the `basis` in its caption."""
        for one in shown:
            ending = f" {self.basis}" if self.basis else ""
            table_caption = one.table_caption and one.table_caption + ending
            self.blocks.append(
                replace(one, caption=one.caption + ending, table_caption=table_caption)
            )

    def show(self, prefix: str, result: Tabular | Iterable[Exhibit]) -> None:
        """Add a result's figures and tables, with `prefix` in the names of their files."""
        shown = exhibits(result) if isinstance(result, Tabular) else result
        self.add(*(replace(one, name=f"{prefix}-{one.name}") for one in shown))

    def attempt(self, what: str, step: Callable[[], None]) -> None:
        """Run a step. If it fails, say `what` and the reason in its place."""
        try:
            step()
        except (InputError, ComputationError) as error:
            what = "Left out" if isinstance(error, LeftOut) and what == DOES_NOT_APPLY else what
            if title := self.reasons.get(str(error)):
                self.say(f"{what}, for the reason that is given under \u201c{title}\u201d.")
            else:
                self.reasons[str(error)] = self.title
                self.say(f"{what}. {error}")


class ReportDocument(NamedTuple):
    """A whole report."""

    title: str
    reference: str
    names: Mapping[str, str]
    sections: list[Section]

    @property
    def findings(self) -> list[Paragraph]:
        return [one for section in self.sections for one in section.findings]

    def typeset(self, text: str) -> list[str]:
        return runs(text, self.names)
