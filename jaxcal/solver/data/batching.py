"""How the data are cut into batches of times, and how a batch is laid out for the kernels.

A kernel sees a batch as a list of slots, each one channel of one time. The list is padded to a usual length, and so
are the arrays that have a row for each time. A compiled kernel then serves any numbers of times and channels.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import jax
import numpy as np
from jaxtyping import Int

from jaxcal.runtime import hardware
from jaxcal.solver.data.arrays import Batch, Tiles

_USUAL_SLOTS = 128  # pairs of time and channel in a padded batch, so that one program serves many shapes of data
_USUAL_CHANNELS = 4  # a usual batch has room for as many times as fill it with this many channels
_MOST_USUAL = 256  # batches; the solve of more takes so long that padding would cost more than compiling does
_GAINS = 512  # about how many numbers a kernel takes for the gains of one antenna at one time
_ORDERS = 32  # runs of times, and of channels, after which the order of a thinned batch repeats
_BY_SLOT = "vis", "weight", "uvw"  # the arrays of a `Batch` that begin with the axes (time, channel)


@dataclass(frozen=True)
class Batching:
    """The sizes of all the batches.

    Attributes:
        times, channels: Of the whole observation.
        length: The times in a batch. The last batches repeat the last time, with no weight.
        slots, padded_length: The sizes that the kernels see, of at least `length` · `channels` and `length`.
        tile: The slots that a kernel works on at once.
    """

    times: int
    channels: int
    length: int
    slots: int
    padded_length: int
    tile: int

    @staticmethod
    def plan(times: int, channels: int, antennas: int, feeds: int, dtype: np.dtype) -> "Batching":
        """Batches come in pairs on a CPU, whatever its devices, so that the result does not depend on them."""
        machine = hardware.current()
        elements = feeds * antennas**2
        lanes = 2 if machine.on_host else jax.device_count()
        room = machine.batch_bytes / dtype.itemsize
        tile = _power_of_two(min(machine.tile_elements / elements, machine.tile_slots))

        def even_length(most: float) -> int:
            return math.ceil(times / (lanes * math.ceil(times / most / lanes)))

        slots = max(_power_of_two(min(room / elements, _USUAL_SLOTS)), _power_of_two(2 * channels - 1))
        padded_length = slots // min(_power_of_two(2 * channels - 1), _USUAL_CHANNELS)
        most = min(slots // channels, padded_length)
        if machine.on_host and times <= _MOST_USUAL * most:
            return Batching(times, channels, even_length(most), slots, padded_length, min(tile, slots))
        length = even_length(room / max(channels * elements, _GAINS * antennas))
        tile = min(tile, length * channels)
        return Batching(times, channels, length, math.ceil(length * channels / tile) * tile, length, tile)

    @staticmethod
    def unpadded(times: int, channels: int, longest: int) -> "Batching":
        """For kernels that take whole times, and at most `longest` of them."""
        length = math.ceil(times / (2 * math.ceil(times / longest / 2)))
        return Batching(times, channels, length, length * channels, length, channels)

    @property
    def count(self) -> int:
        """The batches that hold data."""
        return math.ceil(self.times / self.length)

    def times_of(self, batch: int) -> Int[np.ndarray, " time"]:
        return np.minimum(batch * self.length + np.arange(self.length), self.times - 1)

    def span_of(self, batch: int) -> slice:
        """The batch's times, without the repeats."""
        return slice(min(batch * self.length, self.times), min((batch + 1) * self.length, self.times))

    def as_slots(self, values: np.ndarray) -> np.ndarray:
        """(time, channel, ...) as (slot, ...). Either of the two axes may have a length of 1, for all alike."""
        slots = np.zeros((self.slots, *values.shape[2:]), values.dtype)
        self.as_times(slots)[:] = values
        return slots

    def as_times(self, slots: np.ndarray) -> np.ndarray:
        """A view of (slot, ...) as (time, channel, ...)."""
        return slots[: self.length * self.channels].reshape(self.length, self.channels, *slots.shape[1:])

    def pad_times(self, values: np.ndarray) -> np.ndarray:
        """(time, ...), with the length that the kernels see."""
        return _padded(values, self.padded_length)

    def pad_channels(self, values: np.ndarray) -> np.ndarray:
        """(channel, ...), with the length that the kernels see."""
        return _padded(values, self.slots)

    def for_kernels(self, batch: Batch) -> Batch:
        """The batch as it is kept on a device."""
        return Batch._make(
            jax.tree.map(self.as_slots if name in _BY_SLOT else self.pad_times, values)
            for name, values in batch._asdict().items()
        )

    def for_host(self, batch: Batch) -> Batch:
        """The inverse of `for_kernels`."""
        return Batch._make(
            jax.tree.map(self.as_times if name in _BY_SLOT else lambda own: own[: self.length], values)
            for name, values in batch._asdict().items()
        )

    @lru_cache(4)  # noqa: B019  (a `Batching` is six numbers)
    def strides(self, most: float, fewest_times: int) -> tuple[int, int]:
        """Along time and frequency: the cheapest whose product is at most `most`.

        A tile costs the same however few of its slots are used, so of those that cost alike the densest is taken.
        """

        def cost(strides: tuple[int, int]) -> tuple[int, int, int]:
            times = np.bincount(np.arange(0, self.times, strides[0]) // self.length)
            channels = math.ceil(self.channels / strides[1])
            return int(np.ceil(times * channels / self.tile).sum()), -int(times.sum()) * channels, strides[0]

        along_time = {*2 ** np.arange(self.times.bit_length()), max(self.times // fewest_times, 1)}
        pairs = product(along_time, 2 ** np.arange((2 * self.channels - 1).bit_length()))
        allowed = [
            (int(time), int(channel))
            for time, channel in pairs
            if time * channel <= max(most, 1) and (time == 1 or time * fewest_times <= self.times)
        ]
        return min(allowed, key=cost)

    def tiles(self, batch: int, strides: tuple[int, int] = (1, 1)) -> Tiles:
        """The slots of only every so many times, and channels. The choice of channels moves on with time."""
        every_time, every_channel = strides
        span = self.span_of(batch)
        time = np.arange(span.start, span.stop)
        time = time[time % every_time == 0, None]
        edges = _bins(self.channels, math.ceil(self.channels / every_channel))
        size = np.diff(edges)
        # Each run of times sees every channel of a bin once. The order is random, so that no fringe can follow it.
        run, turn = np.divmod(time // every_time, size)
        starts = np.random.default_rng(0).integers(self.channels, size=(_ORDERS, _ORDERS), dtype=np.int32)
        channel = edges[:-1] + (turn + starts[run % _ORDERS, np.arange(len(size)) % _ORDERS]) % size
        time = time - span.start
        columns = np.broadcast_arrays(time * self.channels + channel, time, channel, every_time * size)
        tiled = (_padded(own.ravel().astype(np.int32), self.slots).reshape(-1, self.tile) for own in columns)
        return Tiles._make((*tiled, np.int32(math.ceil(channel.size / self.tile))))


def _padded(values: np.ndarray, length: int) -> np.ndarray:
    padded = np.zeros((length, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded


def _power_of_two(most: float) -> int:
    """The largest that is no more than `most`, or else 1."""
    return 1 << max(int(most).bit_length() - 1, 0)


def _bins(channels: int, count: int) -> Int[np.ndarray, " edge"]:
    """Narrower towards the band's edges, as Chebyshev's nodes are, since smooth profiles change fastest there."""
    place = np.arange(count + 1)
    return (place + np.rint((channels - count) * (1 - np.cos(np.pi * place / count)) / 2)).astype(np.int32)
