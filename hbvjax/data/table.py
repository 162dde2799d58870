"""Data on the model's clock."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from hbvjax.common.results import Tabular, frame


class Table(eqx.Module, Tabular):
    """Series at increasing times `t`. A blank cell is NaN."""

    t: np.ndarray
    columns: tuple[str, ...] = eqx.field(static=True)
    _rows: np.ndarray
    warnings: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, t: Any, values: Mapping[str, Any], warnings: Sequence[str] = ()):
        self.t = np.asarray(t, float)
        self.columns = tuple(values)
        self._rows = np.array([np.asarray(row, float) for row in values.values()])
        self.warnings = tuple(warnings)

    @property
    def values(self) -> dict[str, np.ndarray]:
        return dict(zip(self.columns, self._rows, strict=True))

    def to_frame(self) -> Any:
        return frame(np.column_stack([self.t, self._rows.T]), columns=["t", *self.columns])
