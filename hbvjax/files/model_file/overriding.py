"""Making a constant definition a parameter, when the user gives it a value or frees it."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from hbvjax.expressions.tokens import canonical
from hbvjax.model.parameters.info import ParameterInfo

from .file_model import FileModel, constant_value, restated, statement_of


def with_constants_freed(model: FileModel, names: Iterable[str]) -> FileModel:
    stated = statement_of(model)
    freed = [name for name in names if name in stated.constants and name not in stated.ranks]
    if not (freed := list(dict.fromkeys(freed))):
        return model
    values = {name: np.float64(constant_value(model, name)) for name in freed}
    written = stated.document["definitions"]
    statement = dataclasses.replace(
        stated,
        identity=f"{stated.identity} with {freed} as parameters",
        document=stated.document
        | {
            "definitions": {key: one for key, one in written.items() if canonical(key) not in freed}
        },
        info=stated.info | dict.fromkeys(freed, ParameterInfo()),
        values=stated.values | values,
        definitions={name: one for name, one in stated.definitions.items() if name not in freed},
        constants={name: one for name, one in stated.constants.items() if name not in freed},
    )
    return restated(model, statement, values.values())
