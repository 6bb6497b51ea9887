"""What a start says about an image: which contrast matters, and where the nearest edge lies."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._arrays import to_numpy
from .._equation.stencils import dilate, gaussian_blur, gradient
from .._evidence.pyramid import coarser_grid
from .._evidence.scaling import unit_range
from .splits import otsu, principal_axis
from .survey import noise_level, sample_pixels

_DISTINCT = 5.0  # deviations between two phases that are surely not one textured phase
_MOSTLY = 0.9
_SLOPE = 3  # pixels over which one phase passes into the next
_GLANCE, _SEEN = 2**16, 8  # pixels: of an image worth a glance, and of a start that shows in it
_REACH = 12.0  # pixels from which an edge draws a contour that has no balloon


def focus(image: Tensor, valid: Tensor | None, start: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """Paint over the phases that lie further from the start than its own background does.

    In a CT, a seed in an organ then meets the step to the tissue, and not those to air and bone.
    """
    if start.numel() > _GLANCE:  # most images have no such phase, as every other pixel shows
        axes = [axis for axis, h in enumerate(spacing) if h < 1.5 and image.shape[axis + 2] > 32]
        sparse: Any = (
            ...,
            *(slice(None, None, 1 + (axis in axes)) for axis in range(len(spacing))),
        )
        glance, seen = image[sparse], None if valid is None else valid[sparse]
        begun, lengths = start[sparse], coarser_grid(spacing)[1]
        shows = (begun if seen is None else begun & seen).count_nonzero() >= _SEEN
        if axes and shows and focus(glance, seen, begun, lengths) is glance:
            return image
    scaled = unit_range(image)
    noisy = noise_level(scaled, valid) > 1e-4
    smooth = gaussian_blur(scaled, [1 / h for h in spacing]) if noisy else scaled
    known = torch.ones_like(start) if valid is None else valid
    if not (start & known).any():
        return image
    column, seeds = (1, -1, *[1] * len(spacing)), sample_pixels(smooth, start & known)
    dropped, result = torch.zeros_like(known), image
    for depth in range(5):
        pixels = sample_pixels(smooth, known & ~dropped)
        axis = principal_axis(pixels)
        cut, separation = otsu(pixels @ axis)
        if separation < _DISTINCT:
            break
        upper, share = pixels @ axis >= cut, (seeds @ axis >= cut).mean()
        divided = 1 - _MOSTLY < share < _MOSTLY  # as a box around an object is
        is_upper = bool(share > (upper.mean() if divided else 0.5))
        own = upper == is_upper
        if depth and own.mean() <= 0.5:  # else the other phase is a detail, and no background
            ground = scaled.new_tensor(np.median(pixels[~own], 0)).view(column)
            result = torch.where(dropped, ground, scaled)
        if divided:
            break
        beyond = ((smooth * smooth.new_tensor(axis).view(column)).sum(1, True) >= cut) != is_upper
        dropped = dropped | dilate(beyond, [round(_SLOPE * noisy / h) for h in spacing])
        if not (start & known & ~dropped).any():
            break
    return result


def pull_to_edges(edge: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """A velocity toward the nearest valley of g, whose own pull ends within a pixel or two."""
    from scipy.ndimage import distance_transform_edt

    distances = [
        distance_transform_edt(~valley, spacing) if valley.any() else np.zeros(valley.shape)
        for valley in to_numpy(edge[:, 0] < 0.3)
    ]
    distance = edge.new_tensor(np.stack(distances))[:, None].clamp(1.0, _REACH)
    return -0.6 * torch.cat(gradient(distance, spacing), 1)
