"""Queues launches, cuts the grid into tiles and hands both to the threads."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..language import MOVING, Spec, scratch_channels
from . import layout, team, window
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
    along = max(math.ceil(planes / 64), min(math.ceil(threads / across), planes // 8))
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
        self.queue: list[tuple[str, dict[str, Tensor]]] = []
        self.queue_limit = min(1024, _PIXELS_PER_FLUSH // like.numel())

    @staticmethod
    def empty(shape: Sequence[int], like: Tensor) -> Tensor:
        # NumPy asks for huge pages. Faulting in small ones would take longer than the steps do.
        size, itemsize = math.prod(shape), like.element_size()
        if size * itemsize < 2**22:
            return like.new_empty(shape)
        memory = np.empty(size + layout.LANES, f"f{itemsize}")
        skip = -memory.ctypes.data % 64 // itemsize
        return torch.from_numpy(memory[skip : skip + size].reshape(shape))

    @staticmethod
    def window_sum(field: Tensor, radii: Sequence[int]) -> None:
        window.window_sum(field.detach().numpy(), radii, _threads(2 * field.numel()))

    def launch(self, program: str, **moving: Tensor) -> None:
        self.queue.append((program, moving))
        if len(self.queue) >= self.queue_limit:
            self.flush()

    def flush(self) -> None:
        queue, self.queue = self.queue, []
        if not queue:
            return
        kernels = {
            program: tile_kernel(program, self.spec).address for program, _ in dict(queue).items()
        }
        shared = (
            np.array([kernels[program] for program, _ in queue], np.int64),
            *self._addresses([moving for _, moving in queue]),
            self.tiles,
            np.zeros((len(self.like), len(self.tiles), len(self.spec.totals))),
            np.zeros(len(self.like) * team.COUNTERS, np.int64),
            self.spec.double,
        )
        work, threads = team.worker(), _threads(self.like.numel() * len(queue))

        def job(index: int) -> None:
            table, _rings = self._table()
            work(index * len(self.like) // threads, table, *shared)

        team.run_together(job, threads)

    def _addresses(self, launches: list[dict[str, Tensor]]) -> tuple[np.ndarray, np.ndarray]:
        """Each launch's field addresses, and each field's bytes from one sample to the next."""
        addresses = np.zeros((len(launches), len(layout.FIELDS)), np.int64)
        strides = np.zeros(len(layout.FIELDS), np.int64)
        examples = dict(self.fields)
        for moving in launches:
            examples |= moving
        for name, field in examples.items():
            column = layout.FIELDS.index(name)
            strides[column] = field.stride(0) * field.element_size()
            if name in MOVING:
                addresses[:, column] = [m[name].data_ptr() if name in m else 0 for m in launches]
            else:
                addresses[:, column] = field.data_ptr()
        return addresses, strides

    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """A thread's table, and the rings that it points to."""
        rows = 1
        if self.spec.ndim == 3:
            rows = int((self.tiles[:, 3] - self.tiles[:, 2]).max()) + 2 * layout.MAX_HALO
        # The spare block keeps the rows of a ring from competing for the same cache sets.
        width = (math.ceil(self.grid[2] / layout.LANES) + 1) * layout.LANES
        planes = sum(scratch_channels(self.spec).values()) * layout.RING_PLANES
        rings = np.empty(planes * rows * width + layout.LANES, self.constants.dtype)
        table = np.zeros(layout.TABLE_SIZE, np.int64)
        table[[layout.PLANES, layout.ROWS, layout.WIDTH]] = self.grid
        table[[layout.RING_ROWS, layout.RING_WIDTH]] = rows, width
        table[layout.RINGS] = rings.ctypes.data + -rings.ctypes.data % 64
        table[layout.CONSTANT_VALUES] = self.constants.ctypes.data
        return table, rings
