"""What all results share: they turn into pandas tables, and notebooks show them as such."""

import abc
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


class Tabular(abc.ABC):
    @abc.abstractmethod
    def to_frame(self) -> "pd.DataFrame":
        """The result as a pandas table."""

    def _repr_html_(self) -> str:
        return self.to_frame().to_html(max_rows=30, index=False)


def frame(data: Any, **options: Any) -> "pd.DataFrame":
    import pandas as pd  # slow to import, and most runs never need it

    return pd.DataFrame(data, **options)
