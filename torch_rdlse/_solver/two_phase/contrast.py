"""Which of an image's contrasts matters to a start."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._equation.stencils import dilate, gaussian_blur
from ..._imaging.pyramid import coarser_grid
from ..._imaging.sampling import sample_pixels
from ..._imaging.scaling import unit_range
from ..preprocessing.statistics import noise_level
from ..preprocessing.thresholds import otsu, principal_axis, projected
from .constants import TWO_PHASE


def _preview_rules_out(
    image: Tensor, valid: Tensor | None, start: Tensor, spacing: tuple[float, ...]
) -> bool:
    """Whether every other pixel shows that there is nothing to suppress, as is mostly so."""
    finest, lengths = coarser_grid(spacing)
    axes = [axis for axis in finest if image.shape[axis + 2] > 32]
    sparse: Any = (..., *(slice(None, None, 1 + (axis in axes)) for axis in range(len(spacing))))
    image, valid, start = image[sparse], None if valid is None else valid[sparse], start[sparse]
    seen = int((start if valid is None else start & valid).count_nonzero())
    if not axes or seen < TWO_PHASE.preview_start_pixels:
        return False
    return suppress_far_phases(image, valid, start, lengths) is image


def suppress_far_phases(
    image: Tensor, valid: Tensor | None, start: Tensor, spacing: tuple[float, ...]
) -> Tensor:
    """Paint over the phases that lie further from the start than its own background does.

    In a CT, a seed in an organ then meets the step to the tissue, and not those to air and bone.
    """
    large = start.numel() > TWO_PHASE.preview_pixels
    if large and _preview_rules_out(image, valid, start, spacing):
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
        cut, separation = otsu(values := projected(pixels, axis))
        if separation < TWO_PHASE.distinct_separation:
            break
        upper, share = values >= cut, (projected(seeds, axis) >= cut).mean()
        # A box around an object is divided between the phases.
        divided = 1 - TWO_PHASE.seeded_share < share < TWO_PHASE.seeded_share
        is_upper = bool(share > (upper.mean() if divided else 0.5))
        own = upper == is_upper
        if depth and own.mean() <= 0.5:  # else the other phase is a detail, and no background
            ground = scaled.new_tensor(np.median(pixels[~own], 0)).view(column)
            result = torch.where(dropped, ground, scaled)
        if divided:
            break
        beyond = ((smooth * smooth.new_tensor(axis).view(column)).sum(1, True) >= cut) != is_upper
        radii = [round(TWO_PHASE.transition_width * noisy / h) for h in spacing]
        dropped = dropped | dilate(beyond, radii)
        if not (start & known & ~dropped).any():
            break
    return result
