"""Refining Dask arrays: two passes for the statistics of the whole, then block by block."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import dask.array as da
import torch
from torch import Tensor

from .. import _checks
from .._equation.competition import Leaders
from .._evidence.extremes import Glimpse, Limits
from . import cascade, profile, windowed
from .blocks import Block, Blocks
from .call import Footprint
from .grids import Grid
from .guide import read_valid
from .logits import Logits

_SAMPLE = 2**16  # pixels


class Recipe(NamedTuple):
    """What the blocks need of the layer."""

    finish: Callable[[Logits, Tensor, Tensor | None, Any], Tensor]  # takes guide, valid and scale
    device: torch.device
    spacing: tuple[float, ...]
    align_corners: bool
    multilabel: bool
    footprint: Footprint | None  # None for the pretrained layer, where it follows the prediction

    def read(self, block: Block) -> tuple[Logits, Tensor, Tensor | None]:
        logits, image, roi = (x if x is None else x.to(self.device) for x in block[:3])
        assert logits is not None and image is not None
        like = image.new_zeros((), dtype=_checks.working_dtype(logits))
        grid = Grid(like.expand(1, 1, *image.shape[2:]), self.align_corners)
        image, valid = read_valid(image, roi, grid)
        places = tuple(x.to(self.device) for x in block.places)
        return Logits(logits, grid._replace(places=places)), grid.field("image", image), valid

    def contests(self, prediction: Logits) -> list[list[Tensor]]:
        planes = prediction.planes()
        return [[plane] for plane in planes] if self.multilabel else [planes]


class _Whole:
    """One sample's statistics. Its methods run on the workers."""

    def __init__(self, recipe: Recipe, arrays: list[Any]) -> None:
        self.recipe, shape = recipe, arrays[1].shape[2:]
        self.share = min(_SAMPLE / math.prod(shape), 1.0)
        bare = Footprint([2] * len(shape), [1] * len(shape))  # second differences cross the seams
        blocks = Blocks(*arrays, recipe.align_corners, bare)  # type: ignore[call-arg]

        found = [x for x in blocks.each(self._first_pass) if x is not None]
        self.empty, self.footprint = not found, bare
        if self.empty:
            return
        self.limits = Limits([glimpse for glimpse, _ in found])
        self.sums = _add_up([sums for _, sums in found])

        found = blocks.each(self._second_pass)
        pixels, first, second = _add_up([moments for moments, _ in found])
        self.mean, variance = first / pixels, second / pixels - (first / pixels).square()
        self.gain = torch.where(variance > 1e-24, variance, 1.0).rsqrt()
        if recipe.footprint is not None:
            self.scales: list[Any] = [windowed.temperature_of(sums) for sums in self.sums]
            self.footprint = recipe.footprint
        else:
            pairs = zip(self.sums, _add_up([sums for _, sums in found]), strict=True)
            self.scales = [profile.profile_of(profile.slope_of(a), b) for a, b in pairs]
            coarsest = max(self.scales, key=lambda scale: float(scale.coarseness))
            self.footprint = cascade.footprint(coarsest, shape, recipe.spacing)

    def _first_pass(self, block: Block) -> tuple[Glimpse, Tensor] | None:
        recipe = self.recipe
        prediction, image, valid = recipe.read(block)
        valid, own = _counted(block, image, valid)
        if not own.any():
            return None
        sums = [
            profile.crossing_sums(planes, Leaders(planes), valid, recipe.spacing, own)
            if recipe.footprint is None
            else windowed.depth_sums(planes, Leaders(planes), own)
            for planes in recipe.contests(prediction)
        ]
        return Glimpse.of(image, own, self.share), torch.stack(sums)

    def _second_pass(self, block: Block) -> tuple[Tensor, Tensor | None]:
        recipe = self.recipe
        prediction, image, valid = recipe.read(block)
        valid, own = _counted(block, image, valid)
        weight = own.expand_as(image)
        image, axes = self.limits.tame(image).double() * weight, tuple(range(2, image.ndim))
        moments = torch.stack([x.sum(axes, True).double() for x in (weight, image, image.square())])
        if recipe.footprint is not None:
            return moments, None
        sums = [
            profile.lead_sums(Leaders(planes), profile.slope_of(first), valid, recipe.spacing, own)
            for planes, first in zip(recipe.contests(prediction), self.sums, strict=True)
        ]
        return moments, torch.stack(sums)

    def refine(self, block: Block) -> Tensor:
        prediction, image, valid = self.recipe.read(block)
        if self.empty:
            return prediction.join(prediction.planes(), valid, softmax=not self.recipe.multilabel)
        guide = (self.limits.tame(image) - self.mean.to(image)) * self.gain.to(image)
        guide = guide if valid is None else guide * valid
        return self.recipe.finish(prediction, guide, valid, self.scales)


def _counted(block: Block, image: Tensor, valid: Tensor | None) -> tuple[Tensor, Tensor]:
    """The valid pixels, and those of them that are not in the margin."""
    valid = torch.ones_like(image[:, :1], dtype=torch.bool) if valid is None else valid
    own = torch.zeros_like(valid)
    own[block.core] = valid[block.core]
    return valid, own


def _add_up(sums: list[Tensor]) -> Tensor:
    return torch.stack(sums).sum(0, dtype=torch.float64).to(sums[0].dtype)


def refine_blockwise(recipe: Recipe, logits: Any, image: Any, roi: Any) -> Any:
    """A lazy ``(B, K, *S)`` array with the image's spatial chunks."""
    logits, image, roi = (x if x is None else da.asarray(x) for x in (logits, image, roi))
    if logits.dtype.kind != "f":
        raise TypeError(f"logits is {logits.dtype}; for a mask, pass mask * 6.0 - 3.0.")
    like = torch.empty(len(image), 1, *image.shape[2:], device="meta")
    Grid(like, False).check("logits", torch.empty(logits.shape, device="meta"))
    if roi is not None:
        _checks.field("roi", torch.empty(roi.shape, device="meta"), like, channels=1)
        roi = da.broadcast_to(roi, tuple(like.shape))
    samples = []
    for index in range(len(image)):
        arrays: Any = [x if x is None else x[index : index + 1] for x in (logits, image, roi)]
        whole = _Whole(recipe, arrays)
        blocks = Blocks(*arrays, recipe.align_corners, whole.footprint)  # type: ignore[call-arg]
        samples.append(blocks.map(whole.refine, logits.dtype))
    return da.concatenate(samples)
