"""Cutting Dask arrays into chunks that overlap, where the logits may be coarser than the image."""

import itertools
import math
import pickle
from collections.abc import Callable
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import torch
from torch import Tensor

from .._arrays import as_tensor
from .grids import places_of
from .refiner import Footprint


class Span(NamedTuple):
    """A chunk along one axis."""

    core: slice  # its own pixels, counted within the chunk
    pixels: slice  # with the margin
    coarse: slice  # the pixels of the logits
    places: np.ndarray  # of the pixels among those


class Chunk(NamedTuple):
    logits: Tensor
    image: Tensor
    roi: Tensor | None
    places: tuple[Tensor, ...]  # empty if the logits are not coarse
    core: tuple[Any, ...]  # the index of its own pixels


def _spans(chunks: tuple[int, ...], places: np.ndarray, reach: int, period: int) -> list[Span]:
    spans = []
    for first, last in itertools.pairwise(np.cumsum((0, *chunks)).tolist()):
        pixels = slice(max(first - reach, 0) // period * period, min(last + reach, len(places)))
        coarse = slice(math.floor(places[pixels.start]), math.ceil(places[pixels.stop - 1]) + 1)
        core = slice(first - pixels.start, last - pixels.start)
        spans.append(Span(core, pixels, coarse, places[pixels] - coarse.start))
    return spans


def _gathered(array: Any, parts: list[list[slice]]) -> Any:
    """An array whose chunks are these parts, which may overlap, with all their channels."""
    array = array.rechunk({0: 1, 1: -1})
    for dim, slices in enumerate(parts, 2):
        pieces = [array[(slice(None),) * dim + (part,)].rechunk({dim: -1}) for part in slices]
        array = da.concatenate(pieces, dim)
    return array


class OverlappingChunks:
    """The image's chunks of one sample, each with a margin."""

    def __init__(
        self, logits: Any, image: Any, roi: Any, align_corners: bool, footprint: Footprint
    ) -> None:
        self.chunks = image.chunks[2:]
        self.is_coarse = logits.shape[2:] != image.shape[2:]
        axes = zip(self.chunks, logits.shape[2:], *footprint, strict=True)
        self.spans = [
            _spans(chunks, places_of(sum(chunks), coarse, align_corners), reach, period)
            for chunks, coarse, reach, period in axes
        ]
        pixels = [[span.pixels for span in spans] for spans in self.spans]
        coarse = [[span.coarse for span in spans] for spans in self.spans]
        self.arrays = [_gathered(logits, coarse if self.is_coarse else pixels)]
        self.arrays += [_gathered(x, pixels) for x in (image, roi) if x is not None]

    def each(self, function: Callable[[Chunk], Any]) -> list[Any]:
        """Compute a small result for each chunk."""
        task = _Task(function, self.spans, self.is_coarse)
        single = [(1,) * count for count in self.arrays[1].numblocks]
        meta = np.empty((0,) * len(single), object)
        boxes = da.map_blocks(task.boxed, *self.arrays, chunks=single, meta=meta).compute()
        return [pickle.loads(result) for result in boxes.flat]

    def map(self, function: Callable[[Chunk], Tensor], dtype: Any) -> Any:
        """The lazy array of each chunk's result, without its margin."""
        task, chunks = _Task(function, self.spans, self.is_coarse), self.arrays[0].chunks[:2]
        meta = np.empty((0,) * self.arrays[0].ndim, dtype)
        return da.map_blocks(task.cropped, *self.arrays, chunks=chunks + self.chunks, meta=meta)


class _Task(NamedTuple):
    """What a worker is sent."""

    function: Callable[[Chunk], Any]
    spans: list[list[Span]]
    is_coarse: bool

    def _spans_of(self, block_id: tuple[int, ...]) -> list[Span]:
        return [spans[index] for spans, index in zip(self.spans, block_id[2:], strict=True)]

    def _run(self, arrays: tuple[np.ndarray, ...], spans: list[Span]) -> Any:
        logits, image, *roi = (as_tensor("A chunk", array) for array in arrays)
        places = tuple(torch.from_numpy(span.places) for span in spans if self.is_coarse)
        with torch.no_grad():
            core = (..., *(span.core for span in spans))
            return self.function(Chunk(logits, image, roi[0] if roi else None, places, core))

    def boxed(self, *arrays: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        box = np.empty((1,) * len(block_id), object)
        # As bytes: small tensors that outlive their chunk keep its freed memory from being reused.
        box.flat[0] = pickle.dumps(self._run(arrays, self._spans_of(block_id)))
        return box

    def cropped(self, *arrays: np.ndarray, block_id: tuple[int, ...] = ()) -> np.ndarray:
        spans = self._spans_of(block_id)
        result = self._run(arrays, spans)[(..., *(span.core for span in spans))]
        return result.contiguous().cpu().numpy().astype(arrays[0].dtype, copy=False)
