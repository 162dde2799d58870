"""`hbvjax.plot`. Each function draws on the axes `ax`, or on new ones, and returns them."""

import lazy_loader

# The names are in `__init__.pyi`. A flow diagram needs SymPy, which is slow to import.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
