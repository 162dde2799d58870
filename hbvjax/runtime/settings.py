"""Settings that must be in place before JAX starts. This module does not import JAX."""

import importlib.metadata
import os
import sys

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# Undocumented. It lets XLA's CPU backend compile a solver's loop whole, where it would otherwise
# dispatch each operation of each step. Results do not depend on it.
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
_WIDE_VECTORS = "--xla_cpu_prefer_vector_width"


def tuned_flags(flags: str) -> str:
    """The user's XLA flags with ours added. A flag that the user has set keeps its value."""
    extra = f"{_WHOLE_LOOPS}=100000000"
    if _WHOLE_LOOPS not in flags:
        if _EXTRA_OPTIONS in flags:
            flags = flags.replace(_EXTRA_OPTIONS, f"{_EXTRA_OPTIONS}{extra},")
        else:
            flags += f" {_EXTRA_OPTIONS}{extra}"
    if _WIDE_VECTORS not in flags:
        flags += f" {_WIDE_VECTORS}=512"
    return flags.strip()


def favour_quick_compilation() -> None:
    """jaxlib 0.10.2 can still use its older code generator, which compiles a fifth sooner.

    Later versions abort on the flag, so this is only for a process that starts no other.
    """
    flag, flags = "--xla_cpu_use_fusion_emitters", os.environ.get("XLA_FLAGS", "")
    wanted = os.environ.get("HBVJAX_XLA_FLAGS") != "0" and flag not in flags
    if wanted and importlib.metadata.version("jaxlib") == "0.10.2":
        os.environ["XLA_FLAGS"] = f"{flags} {flag}=false"


def configure() -> None:
    if os.environ.get("HBVJAX_XLA_FLAGS") != "0":
        os.environ["XLA_FLAGS"] = tuned_flags(os.environ.get("XLA_FLAGS", ""))
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"
