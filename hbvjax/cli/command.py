"""Turns a function whose arguments include groups of options into a typer command."""

import dataclasses
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import typer

from hbvjax.common.errors import ComputationError, InputError
from hbvjax.common.notices import ModelWarning, notices_among
from hbvjax.runtime import cache

from .invocation import Invocation
from .options import Hardware, Output, Saving


def command(
    function: Callable[..., None], output: type[Output] = Saving, computes: bool = True
) -> Callable[..., None]:
    """`function` takes an Invocation first. An argument that is a dataclass becomes its fields."""
    own = list(inspect.signature(function).parameters.values())[1:]
    groups = {p.name: p.annotation for p in own if dataclasses.is_dataclass(p.annotation)}
    shared = [output, *[Hardware] * computes]
    expanded = [
        option
        for parameter in own
        for option in (_options(parameter.annotation) if parameter.name in groups else [parameter])
    ] + [option for group in shared for option in _options(group)]

    @functools.wraps(function)
    def run(**given: Any) -> None:
        def take(group: Any) -> Any:
            return group(**{option.name: given.pop(option.name) for option in _options(group)})

        chosen, *hardware = map(take, shared)
        arguments = {name: take(group) for name, group in groups.items()}
        invocation = Invocation(chosen.json, getattr(chosen, "out", None))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ModelWarning)
            try:
                for settings in hardware:
                    invocation.start(settings)
                function(invocation, **arguments, **given)
            except (InputError, ComputationError, KeyboardInterrupt) as error:
                invocation.fail(error)
            except RuntimeError as error:
                if type(error).__name__ != "JaxRuntimeError":
                    raise
                invocation.fail(error)  # out of memory, or another process was lost
        cache.heal([str(one.message) for one in caught])
        invocation.finish(notices_among(caught))
        raise typer.Exit(invocation.status)

    options = [option.replace(kind=inspect.Parameter.KEYWORD_ONLY) for option in expanded]
    run.__signature__ = inspect.Signature(options)  # type: ignore[attr-defined]
    run.__annotations__ = {option.name: option.annotation for option in options}
    del run.__wrapped__
    return run


def _options(group: Any) -> list[inspect.Parameter]:
    return list(inspect.signature(group).parameters.values())
