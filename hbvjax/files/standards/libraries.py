"""The file types that need the `sbml` extra, and the lazy import of its libraries."""

import importlib
from types import ModuleType
from typing import Any, TypeAlias

from hbvjax.common.errors import InputError

Element: TypeAlias = Any  # an object of libSBML's, which has no type annotations

SBML_SUFFIXES = (".xml", ".sbml")
PETAB_SUFFIXES = (".yaml", ".yml")
ARCHIVE_SUFFIXES = (".omex",)


def library(name: str) -> ModuleType:
    """Import a library of the `sbml` extra, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError('SBML and PEtab need an extra: pip install "hbvjax[sbml]"') from None
