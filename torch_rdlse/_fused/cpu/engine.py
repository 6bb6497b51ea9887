"""Queues launches, cuts the grid into tiles and hands both to the threads."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._runtime import memory
from ..._runtime.threads import run_together
from ..language import Spec, scratch_channels
from . import layout, tile_queue, window
from .sweep import tile_kernel

_PIXELS_PER_THREAD = 2**19  # less work than this does not repay waking a thread
_PIXELS_PER_FLUSH = 2**28  # Python, and so Ctrl-C, gets a turn this often


def _threads(pixels: int) -> int:
    return max(1, min(torch.get_num_threads(), pixels // _PIXELS_PER_THREAD))


def _cuts(size: int, parts: int) -> list[tuple[int, int]]:
    return [(size * index // parts, size * (index + 1) // parts) for index in range(parts)]


@functools.lru_cache(64)
def _tiles(planes: int, rows: int, width: int, threads: int) -> np.ndarray:
    """Tiles large enough to repay their halo, with rings that fit the cache."""
    across = math.ceil(rows / max(16, 4096 // width))
    along = max(
        math.ceil(planes / (64 if rows > 1 else 128)), min(math.ceil(threads / across), planes // 8)
    )
    return np.array([(*z, *y) for y in _cuts(rows, across) for z in _cuts(planes, along)], np.int64)


class NumbaEngine:
    """The CPU's :class:`~torch_rdlse._fused.engines.Engine`."""

    def __init__(
        self, spec: Spec, like: Tensor, fields: dict[str, Tensor], constants: list[float]
    ) -> None:
        self.spec, self.like, self.fields = spec, like, fields
        self.constants = np.array(constants, np.float64 if spec.double else np.float32)
        self.grid = (like.shape[2], like.shape[3] if spec.ndim == 3 else 1, like.shape[-1])
        # The tiles do not depend on the batch, so a sample's result does not either.
        self.tiles = _tiles(*self.grid, torch.get_num_threads())
        self.queue: list[tuple[int, dict[str, Tensor]]] = []
        self.radii, self.boxed_channels = [0, 0, 0], 0  # the same for every window of a call
        self.queue_limit = min(1024, _PIXELS_PER_FLUSH // like.numel())

    @staticmethod
    def empty(shape: Sequence[int], like: Tensor) -> Tensor:
        return memory.empty(*shape, dtype=like.dtype)

    def window_sum(self, field: Tensor, radii: Sequence[int]) -> None:
        radii = (radii[0], radii[1] if self.spec.ndim == 3 else 0, radii[-1])
        self.radii = [min(radius, size - 1) for radius, size in zip(radii, self.grid, strict=True)]
        self.boxed_channels = field.shape[1]
        for axis in (2, 1, 0):
            if self.radii[axis]:
                self._enqueue(window.axis_kernel(axis, self.spec.double), {"boxed": field})

    def launch(self, program: str, **moving: Tensor) -> None:
        self._enqueue(tile_kernel(program, self.spec), moving)

    def _enqueue(self, kernel: Any, moving: dict[str, Tensor]) -> None:
        self.queue.append((kernel.address, moving))
        if len(self.queue) >= self.queue_limit:
            self.flush()

    def flush(self) -> None:
        queue, self.queue = self.queue, []
        if not queue:
            return
        samples, totals = len(self.like), len(self.spec.totals)
        arrays = (
            np.array([kernel for kernel, _ in queue], np.int64),
            *self._addresses([moving for _, moving in queue]),
            self.tiles,
            np.zeros((samples, len(self.tiles), totals)),
            np.zeros(samples * tile_queue.COUNTERS, np.int64),
        )
        shared = [array.ctypes.data for array in arrays]
        shared += [samples, len(queue), totals, self.spec.double]
        work, threads = tile_queue.worker(), _threads(self.like.numel() * len(queue))

        def job(index: int) -> None:
            table, _rings = self._table()
            work(index * samples // threads, table.ctypes.data, *shared)

        run_together(job, threads, elements=self.like.numel())

    def _addresses(self, launches: list[dict[str, Tensor]]) -> np.ndarray:
        """For each launch and field: its address, and its bytes from one sample to the next."""
        kinds: dict[tuple[Any, ...], int] = {}  # most runs alternate between two sets of buffers
        order = [kinds.setdefault((*x, *map(id, x.values())), n) for n, x in enumerate(launches)]
        found = np.zeros((2, len(launches), len(layout.FIELDS)), np.int64)
        groups: list[tuple[Any, dict[str, Tensor]]] = [(slice(None), self.fields)]
        for launch, fields in groups + [(n, launches[n]) for n in kinds.values()]:
            for name, field in fields.items():
                column = layout.FIELDS.index(name)
                found[0, launch, column] = field.data_ptr()
                found[1, launch, column] = field.stride(0) * self.constants.itemsize
        return found.take(order, 1)

    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """A thread's table, and the rings that it points to."""
        rows, width = 1, self.grid[2]
        if self.spec.ndim == 3:
            rows = int((self.tiles[:, 3] - self.tiles[:, 2]).max()) + 2 * layout.MAX_HALO
        # The spare block keeps the planes of a ring from competing for the same cache sets.
        size = (math.ceil(rows * width / layout.LANES) + 1) * layout.LANES
        planes = sum(scratch_channels(self.spec).values()) * layout.RING_PLANES
        needed = max(planes * size, window.spare_size(width, self.radii))
        rings = np.empty(
            needed + 3 * layout.LANES, self.constants.dtype
        )  # to align, and to overrun
        table = np.zeros(layout.TABLE_SIZE, np.int64)
        table[layout.PLANES : layout.PLANES + 3] = self.grid
        table[layout.RADII : layout.RADII + 3] = self.radii
        table[layout.RING_SIZE], table[layout.TILES] = size, len(self.tiles)
        table[layout.CHANNELS] = self.boxed_channels
        table[layout.RINGS] = rings.ctypes.data + -rings.ctypes.data % 64
        table[layout.CONSTANT_VALUES] = self.constants.ctypes.data
        return table, rings
