"""How work is cut up for each kind of device."""

from dataclasses import dataclass

import jax


@dataclass(frozen=True)
class Machine:
    """The sizes of work that suit one kind of device.

    Attributes:
        batch_bytes: Of one array of a batch, at most.
        tile_elements, tile_slots: The most numbers, and the most matrices, that a kernel works on at once.
        on_host: Whether the devices share the host's memory and cores, so that reading results costs nothing.
    """

    batch_bytes: int
    tile_elements: int
    tile_slots: int
    on_host: bool


CPU = Machine(2**23, 2**16, 8, True)  # a tile fits one core's cache
ACCELERATOR = Machine(2**27, 2**21, 1024, False)  # a tile gives each of tens of thousands of lanes some work


def current() -> Machine:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def device_memory() -> float:
    """The bytes that JAX may take on this process's devices together; infinite if they do not say."""
    return sum((device.memory_stats() or {}).get("bytes_limit", float("inf")) for device in jax.local_devices())
