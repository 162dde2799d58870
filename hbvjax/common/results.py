"""What all results share: they turn into pandas tables, and notebooks show them as such."""

import abc
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import pandas as pd

Frame: TypeAlias = "pd.DataFrame"


class Tabular(abc.ABC):
    @abc.abstractmethod
    def to_frame(self) -> Frame:
        """Return the result as a pandas table."""

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(max_rows=30, index=False)


def frame(
    data: Mapping[str, object] | Iterable[object], columns: Sequence[str] | None = None
) -> Frame:
    """Build a pandas table from columns by name, or from rows."""
    import pandas as pd  # slow to import, and most runs never need it

    return pd.DataFrame(data, columns=columns)
