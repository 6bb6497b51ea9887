"""How deep each pixel lies in the range of a :class:`Threshold`, with what it leaves open."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_numpy
from ..._equation.models import Threshold
from ..._equation.threshold import SPREAD, margin_of
from ..._evolution.band.boxes import bounding_box, hull
from ..._evolution.thresholds import BOUNDS
from ..._imaging.sampling import sample_pixels
from ..constants import SOLVER
from ..preprocessing.artefacts import MaskedImage
from ..preprocessing.thresholds import otsu, principal_axis, projected
from .constants import TWO_PHASE


def depth_in_range(
    model: Threshold, masked: MaskedImage, start: Tensor | None, maps: dict[str, Tensor]
) -> Tensor:
    """``(1, 1, *S)``: the margin to the nearer bound, over the softness."""
    image, valid = masked
    image = image if image.dtype == torch.float64 else image.float()
    given = [maps.get(name, getattr(model, name)) for name in BOUNDS]
    if start is not None and any(x is None for x in given):
        own: tuple[Any, Any] = _range_of(image, start if valid is None else start & valid, valid)
    elif all(x is None for x in given):
        raise ValueError("Threshold() takes its range from the start; give init=, or the bounds.")
    else:
        own = -math.inf, math.inf
    lower, upper = (
        torch.as_tensor(found if x is None else x, dtype=image.dtype, device=image.device)
        for x, found in zip(given, own, strict=True)
    )
    margin = margin_of(image, lower, upper)
    sizes = [x.abs().nan_to_num(posinf=0.0).max() for x in (lower, upper, upper - lower)]
    margin += 1e-6 * (float(max(sizes)) or 1.0)  # a value on a bound lies within the range
    softness = model.softness or _softness(margin, start, (upper - lower) / 2)
    return margin.div_(softness).float()


def _softness(margin: Tensor, start: Tensor | None, half_range: Tensor) -> float:
    """Small enough that the start can grow, even at one end of a wide range."""
    values = sample_pixels(margin, start)
    if not (values > 0).any():
        return 1.0  # it will vanish
    typical = float(np.median(values[values > 0]))
    return min(typical / TWO_PHASE.start_depth, max(float(half_range.min()), typical))


def _range_of(image: Tensor, start: Tensor, valid: Tensor | None) -> tuple[Tensor, Tensor]:
    """The bounds for each channel, from the object that lies in the middle of the start."""
    pixels = _object_pixels(image, start, valid)
    centre = np.median(pixels, 0)
    offsets = np.abs(pixels - centre)
    typical = 1.48 * np.median(offsets, 0)  # 0 if most are alike, as in a coarsely quantised image
    usual = (offsets <= TWO_PHASE.outlier_deviations * typical) | (typical == 0)
    mean, deviation = pixels.mean(0, where=usual), pixels.std(0, where=usual)
    least = TWO_PHASE.min_range_share * float(image.max() - image.min()) or 1.0
    # The channel that is furthest out counts, so more of them need more room; as do few pixels.
    spread = SPREAD * len(mean) ** 0.25 * (1 + (TWO_PHASE.min_range_pixels / 2 / len(pixels)) ** 2)
    reach = np.maximum(spread * deviation, least)
    offsets = (sample_pixels(image, valid) - mean) / reach
    lower, upper = (mean + side * reach * _room(side * offsets) for side in (-1, 1))
    shape = (1, -1, *[1] * (image.ndim - 2))
    return image.new_tensor(lower).view(shape), image.new_tensor(upper).view(shape)


def _room(offsets: np.ndarray) -> np.ndarray:
    """The factor on each channel's upper bound, for the ``(N, C)`` pixels over that bound.

    Where only the object's own noise lies beyond it, which would leave holes, it moves out.
    """
    room = np.ones(offsets.shape[1])
    for edge, share in TWO_PHASE.tails:
        near = (np.abs(offsets) < 2 * edge).all(1, keepdims=True)
        own, beyond = ((near & x).sum(0) for x in (np.abs(offsets) <= edge, offsets > edge))
        room[beyond <= share * own] = 2 * edge
    return room


def _object_pixels(image: Tensor, start: Tensor, valid: Tensor | None) -> np.ndarray:
    """``(N, C)``. A seed on a thin object also covers its background, which is left out."""
    from scipy import ndimage

    inside = to_numpy(start)[0, 0]
    box = hull([bounding_box(inside)], inside.shape, math.ceil(SOLVER.seed_radius))
    image, inside = image[:, :, *box], inside[box]
    depth = ndimage.distance_transform_cdt(inside, "taxicab")
    middle = inside & (depth == ndimage.maximum_filter(depth, 3))
    if inside.sum() < TWO_PHASE.min_range_pixels:
        inside = ndimage.distance_transform_edt(~inside) < SOLVER.seed_radius
        inside &= True if valid is None else to_numpy(valid)[0, 0][box]
    pixels, central = (
        sample_pixels(image, torch.from_numpy(x).to(image.device)) for x in (inside, middle)
    )
    axis = principal_axis(pixels)
    cut, separation = otsu(values := projected(pixels, axis))
    if separation < TWO_PHASE.distinct_separation:
        return pixels
    return pixels[(values >= cut) == ((projected(central, axis) >= cut).mean() >= 0.5)]
