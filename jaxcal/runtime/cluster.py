"""Run one function on every batch of the data, over all devices and processes, within a memory budget.

A `Batched` holds one pytree for each batch. Batches go in rounds of one a device; a round's arrays are sharded
along a leading axis. Only what `sweep` sums or collects ever leaves a device.
"""

import math
import operator
import threading
import weakref
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, Protocol

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcal.runtime import hardware
from jaxcal.runtime.programs import Effort, Program
from jaxcal.runtime.resources import release_memory
from jaxcal.runtime.threads import cores, in_threads, meanwhile

_AXIS = "time"


class Spill(Protocol):
    """Puts arrays away, out of memory. The returned function brings them back; dropping it frees the space."""

    def __call__(self, arrays: list[np.ndarray]) -> Callable[[], list[np.ndarray]]: ...


Batched = list[Callable[[], Any]]  # fetches each round's pytree
Kernel = Callable[..., tuple[Any, Any]]


class Stages:
    """A kernel that only passes a batch from one kernel to the next. Others can then share those compiled programs.

    It is called as `stages(run, *batch_values, shared)`, and calls `run(kernel, *batch_values, shared=shared)`.
    """


class Cluster:
    """The devices of all processes, and this process's share of the batches.

    Attributes:
        batches: Their number, a multiple of the devices'.
        budget: Bytes of `Batched`s that this process keeps in memory; the rest is spilled to disk.
        workers: Rounds in flight at once.
        ceiling: The bytes of this process above which freed memory is given back after a sweep.
    """

    def __init__(self, devices: list[Any], batches: int, budget: float, spill: Spill, workers: int = 1) -> None:
        self.mesh = Mesh(np.array(devices), (_AXIS,))
        self.batches = batches
        self.budget = budget
        self.workers = workers
        self._own = [index for index, device in enumerate(devices) if device.process_index == jax.process_index()]
        self.hardware = hardware.current()
        self.ceiling = math.inf
        self._spilled = False
        self._spill = spill
        self._resident = 0
        self._lock = threading.RLock()

    @property
    def room(self) -> float:
        """The bytes of the budget that are still free."""
        return max(self.budget - self._resident, 0)

    def distribute(self, build: Callable[[int], Any]) -> Batched:
        """`build(batch)` for each batch. A process builds only those of its own devices."""
        return [self._keep(fetch()) for fetch in self.on_demand(build)]

    def arguments(self, build: Callable[[int], Any]) -> Batched:
        """As `on_demand`, for `sweep` alone. A program on one CPU takes NumPy's arrays faster than they can be sent."""
        sent = self.on_demand(build)

        def fetch(round_: int) -> Any:
            if self.mesh.size > 1 or not self.hardware.on_host:
                return sent[round_]()
            return jax.tree.map(lambda part: part[None], build(round_))

        return [partial(fetch, round_) for round_ in range(len(sent))]

    def on_demand(self, build: Callable[[int], Any]) -> Batched:
        """As `distribute`, but built anew at each use, and so in no budget."""

        def fetch(first: int) -> Any:
            own = [build(first + index) for index in self._own]
            return jax.tree.map(lambda *parts: self._shard(np.stack(parts) if parts[1:] else parts[0][None]), *own)

        return [partial(fetch, first) for first in range(0, self.batches, self.mesh.size)]

    def sweep(
        self, function: Kernel, *batched: Batched, shared: Any, collect: Callable[[int, Any], None] | None = None
    ) -> tuple[Batched, Any]:
        """Call `function(*batch_values, shared) -> (kept, summed)`, compiled, on each batch.

        Returns the first results as a `Batched`, and the sum of the second as NumPy arrays.

        With `collect`, the first result is a pair, of which only the first part is kept. The second goes, as NumPy
        arrays, to `collect(batch, values)`, for each batch of this process in turn.
        """
        double = jax.enable_x64.value
        on_host = self.hardware.on_host

        def run(round_: int) -> tuple[Callable[[], Any], Any, dict[int, Any]]:
            with jax.enable_x64(double):  # the setting is local to a thread
                kept, summed = _on_round(function, self.mesh, False, *(own[round_]() for own in batched), shared=shared)
                kept, collected = (kept[0], self._by_batch(round_, kept[1])) if collect else (kept, {})
                if on_host:  # an accelerator works through its queue, and is read once at the end
                    summed, collected = self.fetch(jax.block_until_ready((kept, (summed, collected)))[1])
                return self._keep(kept), summed, collected

        def hand_over(collected: dict[int, Any]) -> None:
            for batch, values in collected.items() if collect else ():
                collect(batch, jax.tree.map(lambda part: part[0], values))  # type: ignore[misc]

        results = []
        total = None
        queued: dict[int, Any] = {}
        rounds = range(self.batches // self.mesh.size)
        for kept, summed, collected in in_threads(run, rounds, self.workers):
            results.append(kept)
            total = summed if total is None else jax.tree.map(operator.add, total, summed)
            if on_host:
                hand_over(collected)
            else:
                queued |= collected
        if self.ceiling < math.inf:
            release_memory(self.ceiling)
        total, queued = self.fetch((total, queued))
        hand_over(queued)
        return results, total

    def compile_ahead(self, function: Kernel, *batched: Batched, shared: Any) -> None:
        """Try a later `sweep` on one batch, in a thread, so that an idle core compiles its programs."""
        if can_compile_ahead():
            work = partial(_on_round, function, self.mesh, False, *(own[0]() for own in batched), shared=shared)
            meanwhile(jax.enable_x64(jax.enable_x64.value)(work))

    def on_accelerator(self, *batched: Batched) -> list[tuple[Any, ...]] | None:
        """Each round's arrays, for `sum_rounds`, if the devices are not the host and all the data fit on them."""
        if self.hardware.on_host or self._spilled:
            return None
        return [tuple(fetch() for fetch in round_) for round_ in zip(*batched, strict=True)]

    def fetch(self, tree: Any) -> Any:
        """Wait for arrays that every device has, and copy them to the host."""
        return jax.device_get(tree)

    def share(self, tree: Any) -> Any:
        """Copy arrays to every device once, to pass to many sweeps."""
        return self._send(jax.tree.map(np.asarray, tree), PartitionSpec())

    def gather(self, batched: Batched) -> Any:
        """Every batch's values, stacked on a leading axis, in every process."""
        rounds = [multihost_utils.process_allgather(fetch(), tiled=True) for fetch in batched]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *rounds)

    def own(self, batched: Batched) -> Iterator[Any]:
        """The values of each of this process's batches, as NumPy arrays."""
        for fetch in batched:
            tree = fetch()
            for shard in range(len(self._own)):
                yield jax.tree.map(lambda leaf: np.asarray(leaf.addressable_shards[shard].data)[0], tree)  # noqa: B023

    def _by_batch(self, round_: int, tree: Any) -> dict[int, Any]:
        """This process's parts of a round, still on their devices, and with their leading axis."""
        return {
            round_ * self.mesh.size + index: jax.tree.map(lambda leaf: leaf.addressable_shards[shard].data, tree)  # noqa: B023
            for shard, index in enumerate(self._own)
        }

    def _shard(self, own: np.ndarray) -> jax.Array:
        return self._send(own, PartitionSpec(_AXIS))

    def _send(self, tree: Any, partition: PartitionSpec) -> Any:
        """This process's NumPy arrays, as its parts of arrays on the devices."""
        sharding = NamedSharding(self.mesh, partition)
        if self.mesh.size == 1:  # several times as fast
            return jax.device_put(tree, sharding)
        return jax.tree.map(partial(jax.make_array_from_process_local_data, sharding), tree)

    def _keep(self, tree: Any) -> Callable[[], Any]:
        leaves, structure = jax.tree.flatten(tree)
        size = sum(leaf.nbytes for leaf in leaves) * len(self._own) // self.mesh.size
        if size and self._resident + size > self.budget:
            self._spilled = True
            fetch = self._spill(list(map(_own_part, leaves)))
            return lambda: jax.tree.unflatten(structure, map(self._shard, fetch()))

        def resident() -> Any:
            return tree

        self._account(size)
        weakref.finalize(resident, self._account, -size)
        return resident

    def _account(self, size: int) -> None:
        with self._lock:
            self._resident += size


def can_compile_ahead() -> bool:
    """Whether a core is idle while programs are compiled. Several devices must take their sums in step, so cannot."""
    return jax.device_count() == 1 and hardware.current().on_host and cores() > 1


def _own_part(array: jax.Array) -> np.ndarray:
    shards = [np.asarray(shard.data) for shard in array.addressable_shards]
    return np.concatenate(shards) if len(shards) > 1 else shards[0]


@cache
def compile_sweep(function: Kernel, mesh: Mesh) -> Program:
    """One round of `Cluster.sweep`. A function with a `signature` is kept between runs under that name.

    It may also have an `effort`.
    """

    def on_device(own: tuple[Any, ...], shared: Any) -> tuple[Any, Any]:
        kept, summed = function(*jax.tree.map(lambda array: array[0], own), shared)
        return jax.tree.map(lambda array: array[None], kept), jax.lax.psum(summed, _AXIS) if mesh.size > 1 else summed

    on_device.__name__ = function.__name__
    effort = getattr(function, "effort", Effort.FULL)
    if mesh.size == 1:
        return Program(on_device, getattr(function, "signature", None), effort)
    specs = PartitionSpec(_AXIS), PartitionSpec()
    return Program(jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=specs, check_vma=False), None, effort)


def _on_round(function: Kernel, mesh: Mesh, traced: bool, *own: Any, shared: Any) -> tuple[Any, Any]:
    """`traced` tells whether this is a part of a larger program."""
    if isinstance(function, Stages):
        return function(lambda stage, *own, shared: _on_round(stage, mesh, traced, *own, shared=shared), *own, shared)
    program = compile_sweep(function, mesh)
    return (program.jitted if traced else program)(own, shared)


def sum_rounds(work: Callable[..., Any], mesh: Mesh, rounds: list[Any]) -> Any:
    """Σ work(run, *batch_values), as a part of a larger compiled program, which holds each kernel only once.

    `run` is as for `Stages`. The values have a leading axis of devices.
    """
    choices = [lambda own=own: own for own in rounds]

    def on_round(own: tuple[Any, ...]) -> Any:
        return work(lambda kernel, *own, shared: _on_round(kernel, mesh, True, *own, shared=shared), *own)

    def add(index: jax.Array, total: Any) -> Any:
        return jax.tree.map(operator.add, total, on_round(jax.lax.switch(index, choices)))

    zero = jax.tree.map(jax.numpy.zeros_like, jax.eval_shape(on_round, rounds[0]))
    return jax.lax.fori_loop(np.int32(0), np.int32(len(rounds)), add, zero)


def own_share(count: int) -> tuple[int, int]:
    """This process's run of `count` items, as (start, stop)."""
    index = jax.process_index()
    processes = jax.process_count()
    return count * index // processes, count * (index + 1) // processes


def join_over_processes(array: np.ndarray) -> np.ndarray:
    """Every process's array, joined along the first axis in the order of their ranks. All must have one shape."""
    with jax.enable_x64(True):
        return multihost_utils.process_allgather(array, tiled=True)


def sum_over_processes(array: np.ndarray) -> np.ndarray:
    """The elementwise sum of every process's array, at full precision."""
    if jax.process_count() == 1:
        return array
    return join_over_processes(np.asarray(array)[None]).sum(axis=0).astype(array.dtype)
