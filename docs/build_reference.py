"""Write reference.md from the docstrings: python docs/build_reference.py"""

import dataclasses
import enum
import functools
import inspect
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import docstring_parser

import hbvjax
from hbvjax.common.notices import Code
from hbvjax.common.results import Tabular

PAGE = Path(__file__).with_name("reference.md")
_OPENING = """\
# API reference

Every public name and argument, built from the docstrings by `python docs/build_reference.py`.
[The Python API](api.md) is the guided tour."""
# Hooks that the package calls and users do not.
_UNLISTED = ("optimise", "descend_from", "within")


class Undocumented(Exception):
    pass


def _arguments(thing: Callable[..., object]) -> list[inspect.Parameter]:
    if inspect.isclass(thing) and issubclass(thing, Exception | enum.Enum):
        return []
    found = inspect.signature(thing).parameters.values()
    return [one for one in found if one.name != "self" and not one.name.startswith("_")]


def _call(name: str, arguments: list[inspect.Parameter]) -> str:
    """The signature without its types, in which a default that is an object reads as `...`."""
    bare = []
    for one in arguments:
        is_plain = one.default is one.empty or isinstance(
            one.default, str | float | int | tuple | None
        )
        bare.append(one.replace(annotation=one.empty, default=one.default if is_plain else ...))
    return f"{name}{inspect.Signature(bare)}".replace("=Ellipsis", "=...")


def _written_text(name: str, thing: object) -> str:
    """A docstring that is inherited, or that `dataclass` made from the signature, is none."""
    text = vars(thing).get("__doc__") if inspect.isclass(thing) else thing.__doc__
    if not text or re.match(r"\w+\(.*\)", text):
        raise Undocumented(f"{name} has no docstring of its own.")
    return inspect.cleandoc(text)


def _one_line(text: str | None) -> str:
    return " ".join((text or "").split())


def entry(name: str, thing: Callable[..., object] | property, level: int = 3) -> str:
    parsed = docstring_parser.parse(_written_text(name, thing), docstring_parser.Style.GOOGLE)
    lines = [f"{'#' * level} `{name}`"]
    if not isinstance(thing, property):
        arguments = _arguments(thing)
        documented = [one.arg_name for one in parsed.params if one.args[0] == "param"]
        if documented != [one.name for one in arguments]:
            raise Undocumented(f"{name} documents {documented}, but takes {_call('', arguments)}.")
        if arguments:
            lines.append(f"`{_call(name, arguments)}`")
    lines.append(str(parsed.description).strip())
    if parsed.params:
        lines.append(
            "\n".join(f"- `{one.arg_name}`: {_one_line(one.description)}" for one in parsed.params)
        )
    if parsed.returns:
        lines.append(f"Returns: {_one_line(parsed.returns.description)}")
    return "\n\n".join(lines)


def _members(kind: type) -> Iterator[tuple[str, Callable[..., object] | property]]:
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        if isinstance(member, functools.cached_property):
            member = property(member.func)
        member = getattr(member, "method", member)  # some methods are wrapped
        listed = not name.startswith("_") and name not in _UNLISTED
        if listed and (inspect.isfunction(member) or isinstance(member, property)):
            yield name, member


def _entries(name: str, thing: Callable[..., object]) -> Iterator[str]:
    yield entry(name, thing)
    if inspect.isclass(thing):
        for own, member in _members(thing):
            # A property that only fills in its base's, such as `description`, says nothing new.
            if member.__doc__ or not isinstance(member, property):
                yield entry(f"{name}.{own}", member, level=4)


def _results() -> Iterator[str]:
    for result in Tabular.__subclasses__():
        fields = [
            field.name for field in dataclasses.fields(result) if not field.name.startswith("_")
        ]
        names = [*fields, *(name for name, _ in _members(result) if name != "to_frame")]
        yield f"| {result.__name__} | {', '.join(f'`{name}`' for name in dict.fromkeys(names))} |"


def page() -> str:
    names = sorted((name for name in hbvjax.__all__ if name != "plot"), key=str.lower)
    parts = [_OPENING, "## Functions and classes"]
    parts += [text for name in names for text in _entries(name, getattr(hbvjax, name))]
    parts.append("## Figures")
    parts += [entry(f"plot.{name}", getattr(hbvjax.plot, name)) for name in hbvjax.plot.__all__]
    parts += ["## Results", "Each has `to_frame()`, and these attributes."]
    parts.append("\n".join(["| Result | Attributes |", "|---|---|", *sorted(_results())]))
    parts += ["## Warning codes", ", ".join(f"`{code}`" for code in Code) + "."]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
