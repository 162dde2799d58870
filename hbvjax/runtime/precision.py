"""64-bit floats, without which tolerances of 1e-8 mean nothing."""

import os

from hbvjax.common.errors import InputError
from hbvjax.common.notices import Code, Notice, warn


def enable_double_precision() -> None:
    """Turn on 64-bit floats in this process, and not in the children it starts."""
    import jax

    if not jax.config.read("jax_enable_x64") and "JAX_ENABLE_X64" in os.environ:
        text = (
            f"JAX_ENABLE_X64={os.environ['JAX_ENABLE_X64']} is overridden in this process, because "
            "hbvjax needs 64-bit floats. Unset it, and put any 32-bit work of your own inside "
            "`with jax.enable_x64(False):`."
        )
        warn([Notice(Code.PRECISION_OVERRIDDEN, text)])
    jax.config.update("jax_enable_x64", True)


def require_double_precision() -> None:
    import jax

    if jax.dtypes.canonicalize_dtype(float).itemsize < 8:
        raise InputError(
            "JAX's 64-bit floats have been turned off, and hbvjax needs them. Call it inside "
            "`with jax.enable_x64(True):`."
        )
