"""For each part of a band, the image's fields as a table of pixels, and the places in it."""

import functools
import math
from typing import Any

import numpy as np

from ...._evolution.band.pixels import strides
from ...._runtime.kernels import kernel
from ...._runtime.lanes import address
from ...._runtime.memory import empty, factors, three
from ..constants import Design
from ..levels import COLOURS, block_sides
from ..parts import Part
from ..rings import ring_steps
from ..state import LevelState
from . import strips
from .features import IN_BLOCKS, IN_COARSER, IN_PHI, IN_SCALE, IN_TABLE
from .network import TILE


@kernel
def _interleave(fields: Any, table: Any, corner: Any, lo: int, hi: int) -> None:
    """Copy ``(B, F, planes, rows, width)`` fields into a table, all but the last one."""
    _, count, depth, height, width = fields.shape
    for line in range(lo, hi):
        n, z, y = line // (depth * height), line // height % depth, line % height
        out = address(table[corner[0] + n, corner[1] + z, corner[2] + y, corner[3]], 0)
        values, area, row = address(fields[n, 0, z, y], 0), fields[0, 0].size, table.shape[4]
        for first in range(0, count - 1, 4):
            # Past the last field comes the one that is left out, and nothing reads its place.
            a, b = address(values, first * area), address(values, min(first + 1, count - 1) * area)
            c = address(values, min(first + 2, count - 1) * area)
            d = address(values, min(first + 3, count - 1) * area)
            for x in range(width):
                at = address(out, x * row + first)
                at[0], at[1], at[2], at[3] = a[x], b[x], c[x], d[x]


@kernel
def _locate(
    pixels: Any, shape: Any, frames: Any, origins: Any, places: Any, lo: int, hi: int
) -> None:
    """A frame has a grid's pixel sides and its strides; ``origins`` has one for each level set."""
    line = -1
    for j in range(lo, hi):
        pixel = pixels[min(j, len(pixels) - 1)]
        fresh = not 0 <= pixel - line * shape[2] < shape[2] or line < 0
        line = pixel // shape[2] if fresh else line
        x = pixel - line * shape[2]
        places[IN_PHI, j] = pixel
        if fresh:
            n, z, y = line // (shape[0] * shape[1]), line // shape[1] % shape[0], line % shape[1]
            rows = (
                origins[0, n] + z * frames[0, 1, 0] + y * frames[0, 1, 1],
                origins[1, n]
                + z // frames[1, 0, 0] * frames[1, 1, 0]
                + y // frames[1, 0, 1] * frames[1, 1, 1],
                origins[2, n]
                + z // frames[2, 0, 0] * frames[2, 1, 0]
                + y // frames[2, 0, 1] * frames[2, 1, 1],
                origins[3, n]
                + z // frames[3, 0, 0] * frames[3, 1, 0]
                + y // frames[3, 0, 1] * frames[3, 1, 1],
            )
        places[IN_TABLE, j] = rows[0] + x * frames[0, 1, 2]
        places[IN_COARSER, j] = rows[1] + x // frames[1, 0, 2]
        places[IN_BLOCKS, j] = rows[2] + x // frames[2, 0, 2]
        places[IN_SCALE, j] = rows[3] + x // frames[3, 0, 2]


@functools.lru_cache(64)
def _steps(spacing: tuple[float, ...], design: Design) -> np.ndarray:
    return np.array([[three(step, 0) for step in ring] for ring in ring_steps(spacing, design)])


class Tables:
    """A level's fields with a row for each pixel, and zeros as far around as the rings reach."""

    def __init__(self, state: LevelState, design: Design) -> None:
        self.state, self.shape = state, three(state.phi.shape[2:], 1)
        self.colours = state.level.image.shape[1] - bool(state.level.halved)
        self.steps = _steps(state.level.spacing, design)
        self.margins = self.steps.max((0, 1))
        self.held: tuple[range, range] | None = None

    def _fill(self, samples: range, planes: range) -> None:
        level, (depth, *margins) = self.state.level, self.margins
        sizes = np.add([len(planes), *self.shape[1:]], 2 * self.margins)
        self.table = empty(0)  # the last one goes before the next one comes
        self.table = empty(len(samples), *sizes, -(-(COLOURS + self.colours) // 4) * 4).zero_()
        read = range(max(planes.start - depth, 0), min(planes.stop + depth, self.shape[0]))
        for box in strips.boxes(level.image, samples, read):
            fields = strips.fields_in(level, box)
            fields = fields.reshape(*fields.shape[:2], *three(fields.shape[2:], 1))
            corner = np.array(
                [box[0].start - samples.start, box[2].start - planes.start + depth, *margins]
            )
            _interleave.sweep(fields[:, 0, ..., 0].numel(), fields, self.table, corner)
        self.held = samples, planes

    def of(self, part: Part) -> tuple[Any, np.ndarray, np.ndarray, tuple[int, ...]]:
        """The table; the part's ``places`` and the rings' offsets; and the shape of its blocks."""
        state, samples = self.state, self.state.samples.numpy()
        wanted = range(samples[part.sets[0]], samples[part.sets[-1]] + 1), part.planes
        if self.held != wanted:
            self._fill(*wanted)
        in_table = np.array(self.table.stride()[:4])
        halved = factors(() if state.coarse is None else state.coarse.halved, state.phi.ndim - 2)
        others = block_sides(state.level.spacing), state.scale.cell_sides(state.phi.shape[2:])
        sides = np.array([(1, 1, 1), halved, *(three(x, 1) for x in others)])
        coarser, blocks, cells = grids = -(-np.array(self.shape) // sides[1:])
        frames = np.stack([sides, np.array([in_table[1:], *map(strides, grids)])], 1)
        sets, corner = np.arange(len(samples)), self.margins - [part.planes.start, 0, 0]
        origins = np.array(
            [
                (samples - wanted[0].start) * in_table[0] + corner @ in_table[1:],
                sets * coarser.prod(),
                (sets - part.sets.start) * blocks.prod(),
                state.rows.numpy() * cells.prod(),
            ]
        )
        places = np.empty((5, math.ceil(len(part.pixels) / TILE) * TILE), np.int64)
        pixels = state.band.pixels[part.pixels.start : part.pixels.stop]
        _locate.sweep(places.shape[1], pixels, np.array(self.shape), frames, origins, places)
        steps = np.vstack([*self.steps, (0, 0, 0)])
        offsets = np.stack([steps @ in_table[1:], steps @ strides(self.shape)])
        return self.table, places, offsets, (len(part.sets), *blocks)
