"""XLA's flags. They change speed and never results. This module does not import JAX.

They go through the environment because options given to one `jit` do not reach a user's own `jit`
around a solve, which on jaxlib 0.10 is several times slower without them.
"""

import importlib.metadata
import os
import re

# XLA aborts the process on a flag that it does not know. So ours are given only to the versions
# on which they have been seen to work, and any other version just runs without them.
_NEWEST_CHECKED = (0, 12, 1)
_WITH_OLDER_GENERATOR = (0, 10, 2)

_EXTRA_OPTIONS = "--xla_backend_extra_options="
# Undocumented. It lets XLA's CPU backend compile a solver's loop whole, where it would otherwise
# dispatch each operation of each step.
_WHOLE_LOOPS = "xla_cpu_small_while_loop_byte_threshold"
_NO_UNROLLING = "xla_cpu_disable_loop_unrolling"
_WIDE_VECTORS = "--xla_cpu_prefer_vector_width"
_NEWER_GENERATOR = "--xla_cpu_use_fusion_emitters"


def _with_extra_option(flags: str, name: str, value: int) -> str:
    if name in flags:
        return flags
    if _EXTRA_OPTIONS in flags:
        return re.sub(f"{_EXTRA_OPTIONS}[\"']?", rf"\g<0>{name}={value},", flags)
    return f"{flags} {_EXTRA_OPTIONS}{name}={value}"


def tuned_flags(flags: str) -> str:
    """Add our XLA flags to the user's. A flag that the user has set keeps its value."""
    flags = _with_extra_option(flags, _WHOLE_LOOPS, 100_000_000)
    if _WIDE_VECTORS not in flags:
        flags += f" {_WIDE_VECTORS}=512"
    return flags.strip()


def _jaxlib_version() -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", importlib.metadata.version("jaxlib"))[:3]))


def _users_flags() -> str | None:
    """Return the user's XLA flags, or None if they opted out or named a file of flags."""
    flags = os.environ.get("XLA_FLAGS", "").strip()
    names_a_file = bool(flags) and not flags.startswith("--")
    return None if names_a_file or os.environ.get("HBVJAX_XLA_FLAGS") == "0" else flags


def favour_quick_solves() -> None:
    flags = _users_flags()
    if flags is not None and _jaxlib_version() <= _NEWEST_CHECKED:
        os.environ["XLA_FLAGS"] = tuned_flags(flags)


def favour_quick_compilation() -> None:
    """Select jaxlib 0.10.2's older code generator, which compiles a fifth sooner.

    Later versions abort on the flag, so this is only for a process that starts no other.
    """
    flags = _users_flags()
    if flags is None or _NEWER_GENERATOR in flags:
        return
    if _jaxlib_version() == _WITH_OLDER_GENERATOR:
        flags = _with_extra_option(flags, _NO_UNROLLING, 1)  # a tenth sooner, and no slower
        os.environ["XLA_FLAGS"] = f"{flags} {_NEWER_GENERATOR}=false".strip()
