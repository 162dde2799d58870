"""The built-in models, one file for each paper."""

from hbvjax.model.model import Model

from .kiemtore2024 import Kiemtore2024, Kiemtore2024Normalised
from .nwaokolo2020 import Nwaokolo2020, Nwaokolo2020Base
from .otoo2021 import Otoo2021
from .peter2020 import Peter2020

_CLASSES: tuple[type[Model], ...] = (
    Kiemtore2024,
    Kiemtore2024Normalised,
    Otoo2021,
    Peter2020,
    Nwaokolo2020,
    Nwaokolo2020Base,
)
BUILT_IN = {model.name: model for model in _CLASSES}
