"""Methods of equinox modules that behave as plain functions do."""

import functools
import types
from collections.abc import Callable
from typing import Any, TypeAlias

_Method: TypeAlias = Callable[..., Any]


class PlainMethod:
    """A method that `jax.jit` can hash. equinox would hash it by its module's arrays."""

    def __init__(self, method: _Method):
        self.method = method

    def __get__(self, module: object, owner: type) -> _Method:
        if module is None:
            return self.method
        bound = types.MethodType(self.method, module)
        return functools.update_wrapper(functools.partial(bound), bound)
