"""A file's initial values as arguments of its programs, so that editing one compiles nothing."""

import dataclasses

import numpy as np

from hbvjax.expressions.tree import Constant
from hbvjax.model.base import with_values
from hbvjax.model.values import with_initial_values_as_leaves

from .file_model import FileModel, restated, statement_of


@with_initial_values_as_leaves.register
def _(model: FileModel) -> FileModel:  # type: ignore[misc]
    """Move the plain numbers out of the statement, and set them as `replace` would."""
    stated = statement_of(model)
    if stated.outline.groups:
        return model
    numbers = [name for name, one in stated.initial.items() if isinstance(one.tree, Constant)]
    statement = dataclasses.replace(
        stated,
        identity=f"{stated.identity} without {numbers}",
        initial={name: one for name, one in stated.initial.items() if name not in numbers},
    )
    start = model.initial_state
    return with_values(restated(model, statement, ()), {n: np.float64(start[n]) for n in numbers})
