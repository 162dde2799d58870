"""The built-in optimisers by name."""

from hbvjax.common.errors import choose

from .descent import Optax
from .evolution import DifferentialEvolution
from .gwo import GWO
from .hybrid import Hybrid
from .marquardt import LevenbergMarquardt
from .method import Method

METHODS: dict[str, type[Method]] = {
    "gwo": GWO,
    "optax": Optax,
    "hybrid": Hybrid,
    "lm": LevenbergMarquardt,
    "de": DifferentialEvolution,
}


def as_method(method: Method | str) -> Method:
    return method if isinstance(method, Method) else choose(method, METHODS, "method")()
