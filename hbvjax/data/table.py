"""Data on the model's clock."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from hbvjax.common.notices import Notice
from hbvjax.common.results import Frame, Tabular, frame


class Table(eqx.Module, Tabular):
    """Series at increasing times `t`. A blank cell is NaN."""

    t: np.ndarray
    columns: tuple[str, ...] = eqx.field(static=True)
    _rows: np.ndarray
    warnings: tuple[Notice, ...] = eqx.field(static=True)

    def __init__(
        self, t: ArrayLike, values: Mapping[str, ArrayLike], warnings: Sequence[Notice] = ()
    ):
        self.t = np.asarray(t, float)
        self.columns = tuple(values)
        self._rows = np.array([np.asarray(row, float) for row in values.values()])
        self.warnings = tuple(warnings)

    @property
    def values(self) -> dict[str, np.ndarray]:
        return dict(zip(self.columns, self._rows, strict=True))

    def to_frame(self) -> Frame:
        return frame(np.column_stack([self.t, self._rows.T]), columns=["t", *self.columns])
