"""Setting JAX up as it is imported, so that `import hbvjax` need not import it."""

import time
from types import ModuleType

import wrapt

from .flags import favour_quick_solves
from .precision import enable_double_precision

IMPORTED_AT = time.time()


def _configure(jax: ModuleType) -> None:
    favour_quick_solves()
    enable_double_precision()


def configure_jax_on_import() -> None:
    """Configure JAX when it is imported, or now if it has been."""
    wrapt.register_post_import_hook(_configure, "jax")
