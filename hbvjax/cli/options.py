"""Options that several commands share."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Option
from typer.models import OptionInfo

from .values import Texts, names, pairs

if TYPE_CHECKING:
    from hbvjax.analysis.sections import Sections
    from hbvjax.files.model_file.fit.table import Arguments
    from hbvjax.solve.options import SolverOptions

Seed = Annotated[int, Option(help="The same seed gives the same result.", min=0)]
Held = Annotated[float | None, Option(help="Hold a model that changes in time at this time.")]
Infected = Annotated[
    str,
    Option(help="The infected classes of SBML or of equations.", metavar="A,B", show_default=False),
]
Until = Annotated[float | None, Option(help="The last time, on the model's clock.")]


def panel_option(
    text: str, panel: str, *flags: str, metavar: str | None = None, envvar: str | None = None
) -> OptionInfo:
    """Make an option that --help lists under a heading."""
    return Option(
        *flags,
        help=text,
        rich_help_panel=panel,
        metavar=metavar,
        envvar=envvar,
        show_default=False,
        show_envvar=False,
    )


def _reading(text: str, metavar: str | None = None) -> OptionInfo:
    return panel_option(text, "Reading the data", metavar=metavar)


def _solving(text: str) -> OptionInfo:
    return panel_option(text, "Solving")


@dataclass(kw_only=True)
class SolvingOptions:
    solver: Annotated[str | None, _solving("auto (the default), explicit or implicit.")] = None
    rtol: Annotated[float | None, _solving("The relative tolerance (1e-8; a fit's, 1e-6).")] = None
    atol: Annotated[float | None, _solving("An absolute tolerance; by default, none.")] = None
    max_steps: Annotated[int | None, _solving("Give up after this many steps (100,000).")] = None
    max_step: Annotated[float | None, _solving("The longest step, in time.")] = None

    def solver_arguments(self) -> "Arguments":
        """Return the options that were given, as `FitProblem` takes them."""
        given = {
            field.name: getattr(self, field.name) for field in dataclasses.fields(SolvingOptions)
        }
        return {name: value for name, value in given.items() if value is not None}

    def solver_options(self) -> "SolverOptions":
        from hbvjax.solve.options import solver_options

        return solver_options(**{"solver": "auto", **self.solver_arguments()})


def _costly(text: str, metavar: str | None = None) -> OptionInfo:
    return panel_option(text, "Costly sections", metavar=metavar)


@dataclass(kw_only=True)
class SectionOptions:
    skip: Annotated[str, _costly("Leave these out, such as endemic,checks; or all.", "A,B")] = ""
    only: Annotated[str | None, _costly("Leave out all but these.", "A,B")] = None
    seconds: Annotated[float | None, _costly("The time limit of each.")] = None

    def sections(self, known: Mapping[str, float]) -> "Sections":
        from hbvjax.analysis.sections import Sections

        skip = known if self.skip == "all" else names(self.skip)
        return Sections(known, skip, None if self.only is None else names(self.only), self.seconds)


@dataclass(kw_only=True)
class DataOptions:
    time: Annotated[str | None, _reading("The column of times, or two: year,week.", "COL")] = None
    value: Annotated[Texts, _reading("A column of values.", "COL")] = None
    where: Annotated[Texts, _reading("Keep matching rows.", "COL=TEXT")] = None
    by: Annotated[str | None, _reading("The column of regions or experiments.", "COL")] = None
    sheet: Annotated[str | None, _reading("The sheet of a workbook, or a file in a zip.")] = None
    origin: Annotated[str | None, _reading("The date or number at which the clock reads 0.")] = None
    decimal: Annotated[str | None, _reading("The decimal mark: . or ,")] = None
    dates: Annotated[str | None, _reading("Such as day-first, weeks, mmwr-weeks or months.")] = None
    repeats: Annotated[str | None, _reading("For repeated times: sum, mean, count or keep.")] = None
    dash: Annotated[str | None, _reading("Read '-' as blank (the default) or zero.")] = None
    blank: Annotated[str | None, _reading("Read an empty cell as missing or zero.")] = None
    nd: Annotated[str | None, _reading("Read 'ND' as censored (the default) or blank.")] = None
    between: Annotated[str | None, _reading("Keep this range of times.", "FIRST:LAST")] = None
    encoding: Annotated[str | None, _reading("A code page, such as cp1251.")] = None

    def reading_arguments(self) -> "Arguments":
        """Return the options that were given, as `read_table` takes them."""
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(DataOptions)}
        given["values"] = given.pop("value")
        given["where"] = pairs(self.where, "--where")
        return {name: value for name, value in given.items() if value}
