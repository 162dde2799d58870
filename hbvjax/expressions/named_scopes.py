"""Named scopes by which operations are recognised in a traced program."""

import contextlib
import re

import jax
from jax.extend.core import JaxprEqn

_GUARD = "hbvjax_guard"
_WRITTEN = "hbvjax_written_"
_LONGEST = 100


def as_guard() -> contextlib.AbstractContextManager[None]:
    """Mark a comparison that only keeps arithmetic finite, and that the user did not write."""
    return jax.named_scope(_GUARD)


def is_guard(equation: JaxprEqn) -> bool:
    return _GUARD in str(equation.source_info.name_stack)


def is_interpolation(equation: JaxprEqn) -> bool:
    """Whether this calls `jnp.interp`, which tests for equality and NaN inside."""
    return equation.params.get("name") == "_interp"


def as_written(text: str) -> contextlib.AbstractContextManager[None]:
    """Attach an expression's text for errors to quote, in hex so that it cannot fake a mark."""
    shown = text if len(text) <= _LONGEST else f"{text[:_LONGEST]}..."
    return jax.named_scope(_WRITTEN + shown.encode().hex())


def written_text(equation: JaxprEqn) -> str | None:
    found = re.findall(rf"{_WRITTEN}([0-9a-f]+)", str(equation.source_info.name_stack))
    return bytes.fromhex(found[-1]).decode() if found else None
