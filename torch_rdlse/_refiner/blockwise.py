"""Refining Dask arrays: two passes for the statistics of the whole, then chunk by chunk."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import dask.array as da
import torch
from torch import Tensor

from .. import _checks
from .._imaging.outliers import PartSummary, PartwiseClipping
from .._imaging.scaling import gain_of
from .._runtime.mode import mode_of
from .chunks import Chunk, OverlappingChunks
from .constants import REFINER
from .grids import Grid
from .guide import Guide, read_valid
from .logits import Logits
from .refiner import Footprint, Refiner


class Layer(NamedTuple):
    """What the chunks need of ``Refine``."""

    refiner: Refiner
    finish: Callable[[Logits, Guide, Any], Tensor]  # the last is the scale
    device: torch.device
    spacing: tuple[float, ...]
    align_corners: bool
    multilabel: bool
    as_is: bool

    def _moved(self, values: Tensor) -> Tensor:
        narrow = values.dtype == torch.float64 and self.device.type not in ("cpu", "cuda")
        return (values.float() if narrow else values).to(self.device)

    def read(self, chunk: Chunk) -> tuple[Logits, Tensor, Tensor | None]:
        logits, image, roi = (x if x is None else self._moved(x) for x in chunk[:3])
        assert logits is not None and image is not None
        like = image.new_zeros((), dtype=_checks.working_dtype(logits))
        grid = Grid(like.expand(1, 1, *image.shape[2:]), mode_of(image), self.align_corners)
        image, valid = read_valid(image, roi, grid)
        places = tuple(map(self._moved, chunk.places))
        prediction = Logits(logits, grid._replace(places=places), multilabel=self.multilabel)
        return prediction, grid.field("image", image), valid


class _Whole:
    """One sample's statistics. Its methods run on the workers."""

    def __init__(self, layer: Layer, arrays: list[Any]) -> None:
        self.layer, shape = layer, arrays[1].shape[2:]
        self.share = min(REFINER.outlier_samples / math.prod(shape), 1.0)
        bare = Footprint([2] * len(shape), [1] * len(shape))  # second differences cross the seams
        chunks = OverlappingChunks(*arrays, layer.align_corners, bare)  # type: ignore[call-arg]

        found = [x for x in chunks.each(self._first_pass) if x is not None]
        self.empty, self.footprint = not found, bare
        if self.empty:
            return
        self.clipping = PartwiseClipping([summary for summary, _ in found], as_is=layer.as_is)
        self.sums = _add_up([sums for _, sums in found])

        found = chunks.each(self._second_pass)
        pixels, first, second = _add_up([moments for moments, _ in found])
        self.mean, variance = first / pixels, second / pixels - (first / pixels).square()
        self.gain = gain_of(variance)
        self.scale = layer.refiner.scale(self.sums, _add_up([sums for _, sums in found]))
        self.footprint = layer.refiner.footprint(self.scale, shape, layer.spacing)

    def _first_pass(self, chunk: Chunk) -> tuple[PartSummary, Tensor] | None:
        layer = self.layer
        prediction, image, valid = layer.read(chunk)
        valid, own = _counted(chunk, image, valid)
        if not own.any():
            return None
        sums = layer.refiner.first_sums(prediction, valid, own, layer.spacing)
        return PartSummary.of(image, own, self.share), sums

    def _second_pass(self, chunk: Chunk) -> tuple[Tensor, Tensor]:
        layer = self.layer
        prediction, image, valid = layer.read(chunk)
        valid, own = _counted(chunk, image, valid)
        weight, axes = own.cpu().expand_as(image), tuple(range(2, image.ndim))
        image = self.clipping.clip(image).cpu().double() * weight  # MPS has no float64
        moments = torch.stack([x.sum(axes, True).double() for x in (weight, image, image.square())])
        return moments, layer.refiner.second_sums(prediction, self.sums, valid, own, layer.spacing)

    def refine(self, chunk: Chunk) -> Tensor:
        prediction, image, valid = self.layer.read(chunk)
        if self.empty:
            return prediction.join(prediction.scores(), valid)
        guide = (self.clipping.clip(image) - self.mean.to(image)) * self.gain.to(image)
        guide = guide if valid is None else guide * valid
        return self.layer.finish(prediction, Guide(guide, valid), self.scale)


def _counted(chunk: Chunk, image: Tensor, valid: Tensor | None) -> tuple[Tensor, Tensor]:
    """The valid pixels, and those of them that are not in the margin."""
    valid = torch.ones_like(image[:, :1], dtype=torch.bool) if valid is None else valid
    own = torch.zeros_like(valid)
    own[chunk.core] = valid[chunk.core]
    return valid, own


def _add_up(sums: list[Tensor]) -> Tensor:
    return torch.stack(sums).cpu().sum(0, dtype=torch.float64).to(sums[0])


def refine_blockwise(layer: Layer, logits: Any, image: Any, roi: Any) -> Any:
    """A lazy ``(B, K, *S)`` array with the image's spatial chunks."""
    logits, image, roi = (x if x is None else da.asarray(x) for x in (logits, image, roi))
    if logits.dtype.kind != "f":
        raise TypeError(f"logits is {logits.dtype}; for a mask, pass mask * 6.0 - 3.0.")
    like = torch.empty(len(image), 1, *image.shape[2:], device="meta")
    Grid(like, mode_of(like)).check("logits", torch.empty(logits.shape, device="meta"))
    if roi is not None:
        _checks.field("roi", torch.empty(roi.shape, device="meta"), like, channels=1)
        roi = da.broadcast_to(roi, tuple(like.shape))
    samples = []
    for index in range(len(image)):
        arrays: Any = [x if x is None else x[index : index + 1] for x in (logits, image, roi)]
        whole = _Whole(layer, arrays)
        chunks = OverlappingChunks(*arrays, layer.align_corners, whole.footprint)  # type: ignore[call-arg]
        samples.append(chunks.map(whole.refine, logits.dtype))
    return da.concatenate(samples)
