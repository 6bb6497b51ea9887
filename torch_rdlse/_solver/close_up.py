"""Solving a small geodesic contour in a crop of a large image, so that time follows the object."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_numpy
from .._equation.models import GAC
from .._equation.stencils import gaussian_blur, gradient
from .boxes import Box, hull
from .loop import Segmentation

_LARGE = 2**21  # pixels
_WORTHWHILE = 0.2  # the largest share of the image that a crop may take
_MARGIN = 20  # pixels; a contour must stay half of it away from the crop's border
_WIDEST_BLUR = 3.0
_PROBES = 1024


def close_up(
    solve: Callable[[Tensor, Tensor | None, list[Tensor], GAC], Segmentation],
    image: Tensor,
    valid: Tensor | None,
    start: Tensor,
    model: GAC,
    spacing: tuple[float, ...],
) -> Segmentation | None:
    """``solve`` of a ``(1, C, *S)`` image, or None if no small crop holds the contour."""
    plain = start.dtype == torch.bool and not isinstance(model.balloon, Tensor)
    if not (plain and image.is_cpu and start.numel() >= _LARGE and model.sigma <= _WIDEST_BLUR):
        return None
    shape, held, margin = start.shape, _bounds(to_numpy(start)), _MARGIN
    while _size(box := hull([held], shape, margin)) <= _WORTHWHILE * start.numel():
        crop: Any = (..., *box)
        known = None if valid is None else valid[crop]
        factor = _steepness_ratio(image, valid, box, model.sigma, spacing)
        model_there = replace(model, threshold=model.threshold * factor)
        found = solve(image[crop].contiguous(), known, [start[box]], model_there)
        mask = to_numpy(found.mask)[0]
        ends = zip(box, _bounds(mask), strict=True)
        held = tuple(slice(at.start + x.start, at.start + x.stop) for at, x in ends)
        if not mask.any() or hull([box, hull([held], shape, _MARGIN // 2)], shape) == box:
            whole = replace(
                found,
                mask=torch.from_numpy(np.zeros((1, *shape), bool)),
                phi=torch.from_numpy(np.full((1, *shape), -1, np.float32)),
            )
            whole.mask[crop], whole.phi[crop] = found.mask, found.phi
            return whole
        held, margin = box, margin + _MARGIN
    return None


def _size(box: Box) -> int:
    return math.prod(part.stop - part.start for part in box)


def _bounds(mask: np.ndarray) -> Box:
    """The smallest box around a mask."""
    if mask.ndim == 0:
        return ()
    marked = np.flatnonzero(mask.reshape(len(mask), -1).any(1))
    span = slice(int(marked[0]), int(marked[-1]) + 1) if len(marked) else slice(0, 1)
    return span, *_bounds(np.asarray(mask[span].any(0)))


def _steepness_ratio(
    image: Tensor, valid: Tensor | None, box: Box, sigma: float, spacing: tuple[float, ...]
) -> float:
    """The image's mean slope over the crop's. With it, the crop gets the whole image's g."""
    pixels, known = to_numpy(image)[0], None if valid is None else to_numpy(valid)[0, 0]
    whole = tuple(slice(0, size) for size in pixels.shape[1:]) if known is None else _bounds(known)
    overall, near = (_mean_slope(pixels, known, x, sigma, spacing) for x in (whole, box))
    share = min(_size(box) / _size(whole), 1.0)
    return share + (1 - share) * overall / near if near > 0 else 1.0


def _mean_slope(
    pixels: np.ndarray, known: np.ndarray | None, box: Box, sigma: float, spacing: tuple[float, ...]
) -> float:
    """The mean of |∇(G∗I)| in a box, from probes at fixed random places."""
    sigmas = [sigma / h for h in spacing]
    radii = [math.ceil(3 * x) + 1 for x in sigmas]
    impulse = torch.zeros(1, 1, *(2 * r + 1 for r in radii), dtype=torch.float64)
    impulse[0, 0, *radii] = 1
    weights = torch.cat(gradient(gaussian_blur(impulse, sigmas), spacing)).flatten(1).numpy()

    random = np.random.default_rng(0)
    centres = np.stack([random.integers(x.start, x.stop, _PROBES) for x in box])
    centres = centres if known is None else centres[:, known[*centres]]
    places = [
        (np.add.outer(centre, offset - r)).clip(0, size - 1)
        for centre, offset, r, size in zip(
            centres,
            np.indices(impulse.shape[2:], sparse=True),
            radii,
            pixels.shape[1:],
            strict=True,
        )
    ]
    patches = pixels[:, *places].reshape(len(pixels), -1, weights.shape[1])
    with np.errstate(invalid="ignore"):  # a patch may reach NaN or infinite pixels
        slopes = np.sqrt(np.square(np.einsum("cnp,ap->can", patches, weights)).sum((0, 1)))
    slopes = slopes[np.isfinite(slopes)]
    # The few highest are cut, since a hot pixel would outweigh all the others.
    return float(slopes.clip(max=np.quantile(slopes, 0.995)).mean()) if len(slopes) else 0.0
