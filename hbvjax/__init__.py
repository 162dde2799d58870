"""Differentiable compartment models on JAX. The public names are listed in `__init__.pyi`."""

import lazy_loader

from .runtime.startup import configure_jax_on_import as _configure

__version__ = "0.1.0"

_configure()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
