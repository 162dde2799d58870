"""The hardware in use, and every choice that depends on it."""

import functools
import math
from dataclasses import dataclass

import jax

from hbvjax.runtime.devices import available_cores

CPU_TILE = 32  # members whose states and stages fit a core's first cache
_CPU_MEMORY = 2**27  # bytes
_SHARE_OF_GPU = 1 / 8  # leaves room for results, for a reverse pass, and for other programs
_UNKNOWN_GPU = 8 * 2**30


def rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step


@dataclass(frozen=True)
class Hardware:
    """The devices, and how work is shaped for them. Any accelerator counts as a GPU.

    A core is fastest on a small tile, and takes one after another. A GPU wants all the work at
    once, in loops whose lengths are known, since the host has to decide every other loop's end.

    Args:
        is_cpu: Whether the devices are cores.
        devices: How many one program is spread over.
        threads: How many programs Python runs side by side.
        memory: The bytes that one tile may use.
    """

    is_cpu: bool
    devices: int
    threads: int
    memory: int

    @property
    def unrolls_stages(self) -> bool:
        """Whether a step's stages are compiled one by one, rather than as a loop."""
        return not self.is_cpu

    @property
    def vectorises_tasks(self) -> bool:
        """Whether seeds, chains and strategies share one loop, rather than run in turn."""
        return not self.is_cpu

    @property
    def longest_chunk(self) -> int:
        """The most members of a batch that one call solves."""
        return 2**14 if self.is_cpu else 2**18 * self.devices

    @property
    def starts(self) -> int:
        """How many starts of Levenberg-Marquardt are iterated at a time."""
        return max(16, self.devices, self.threads) if self.is_cpu else 256 * self.devices

    @property
    def chain_members(self) -> int:
        """How many patients SAEM's chains have together, unless one chain has more."""
        return CPU_TILE if self.is_cpu else 1024

    @property
    def implicit_tile(self) -> int:
        """How many of a tile's stiff members the implicit solver takes at a time."""
        return CPU_TILE if self.is_cpu else 1024

    @property
    def matrix_entries(self) -> int:
        """How many entries of their Jacobians the members of a tile of R0 may have together."""
        return 2**13 if self.is_cpu else 2**20

    def run_tile(self, runs: int) -> int:
        """Size a tile of stochastic runs. On a core it is fixed, so any count shares a program."""
        return 2 * CPU_TILE if self.is_cpu else -(-runs // self.devices)

    def filters(self, particles: int) -> int:
        """Return how many particle filters one call runs."""
        return self.devices * (1 if self.is_cpu else min(64, max(1, 2**17 // particles)))

    def tile_size(self, members: int, numbers_each: int = 1) -> int:
        """Size a tile to fit a core's cache, or a GPU's whole share, within the memory."""
        if self.is_cpu:
            # Whole vector registers are faster than a shorter tile with a scalar remainder.
            size = min(CPU_TILE, members if members < 4 else rounded_up(members, 8))
        else:
            size = -(-members // self.devices)
        return max(1, min(size, self.memory // (8 * numbers_each)))

    def shared_tile_size(self, members: int, most: int = CPU_TILE) -> int:
        """Size a tile for long runs, small enough that every device gets one."""
        share = -(-members // self.devices)
        return min(self.tile_size(share), most) if self.is_cpu else share

    def block_size(self, members: int, tile: int) -> int:
        """Choose how many members one call takes, so that most counts share a program.

        A GPU's tile is so large that a small batch is rounded up to a power of 16 instead.
        """
        if self.is_cpu:
            return 4 * tile * self.devices
        return min(tile * self.devices, 16 ** math.ceil(math.log(members, 16)))

    def share(self, members: int, tile: int = 1) -> int:
        """Return how many members each thread takes, in whole tiles."""
        return min(members, rounded_up(-(-members // self.threads), tile))


@functools.cache
def _memory_of(device: jax.Device) -> int:
    return (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_GPU)


def hardware() -> Hardware:
    """Describe what JAX computes on. Cores that were not made devices are reached by threads."""
    devices = jax.device_count()
    if jax.default_backend() != "cpu":
        return Hardware(False, devices, 1, int(_SHARE_OF_GPU * _memory_of(jax.local_devices()[0])))
    is_chosen = devices > 1 or jax.config.jax_num_cpu_devices > 0  # type: ignore[attr-defined]
    return Hardware(True, devices, 1 if is_chosen else available_cores(), _CPU_MEMORY)
