"""XLA's level of optimisation for a program."""

import enum
from typing import TypeAlias

import jax
from jax.stages import Compiled, Lowered

from hbvjax.runtime.parallel.hardware import hardware

Options: TypeAlias = dict[str, str | bool | int]

_UNOPTIMISED: Options = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
_OPTIMISED: Options = {"xla_backend_optimization_level": 1}


class Effort(enum.Enum):
    """How much to optimise. Unoptimised code compiles in half the time and runs 5 times slower."""

    LOW = enum.auto()  # it runs once, or is over in microseconds
    LOW_IN_A_COMMAND = enum.auto()  # a command runs it a few times, but a script may loop over it
    FULL = enum.auto()


_is_a_command = False
_is_always_low = False


def expect_few_calls() -> None:
    global _is_a_command
    _is_a_command = True


def never_optimise(choice: bool) -> None:
    """Compile every program at low effort, as the tests do."""
    global _is_always_low
    _is_always_low = choice


def options_for(effort: Effort) -> Options:
    is_low = effort is Effort.LOW or (effort is Effort.LOW_IN_A_COMMAND and _is_a_command)
    if not hardware().is_cpu:
        return {}
    return _UNOPTIMISED if is_low or _is_always_low else _OPTIMISED


def compile_with(lowered: Lowered, options: Options) -> Compiled:
    if options:
        try:
            return lowered.compile(options)  # type: ignore[arg-type]
        except jax.errors.JaxRuntimeError:  # an option that this jaxlib does not know
            pass
    return lowered.compile()
