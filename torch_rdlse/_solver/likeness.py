"""An image as one channel in which dim objects are as bright as bright ones."""

import torch
from torch import Tensor

from .._equation import stencils
from .survey import Survey

# Chosen on the train and val splits of the nuclei in docs/benchmarks.md, clean and with noise.
_RADIUS = 5  # pixels within which an object's peak is sought
_CUT, _CUT_PER_SPREAD = (
    0.5,
    0.3,
)  # of the peak; uneven objects are cut lower, on uneven ground higher
_LOCAL, _HIGHEST_PEAK = 0.8, 2.3  # the say of that peak against the foreground's mean, and its cap
_FLOOR, _FLOOR_PER_SPREAD = 0.25, 0.55  # no cut lies lower
_NOISE = 5.0  # deviations that noise does not reach
_CEILING = 1.1


def objectness(found: Survey, spacing: tuple[float, ...], *, local: bool) -> Tensor:
    """0 for background, ½ on an outline and about 1 inside. ``local`` takes a few more fields."""
    likeness, (ground, objects) = found.likeness(), found.spreads
    cut = min(max(_CUT + _CUT_PER_SPREAD * (ground - objects), _FLOOR), 0.7)
    if not local:
        return likeness.div_(2 * cut).clamp_(max=_CEILING)
    radii = [round(_RADIUS / h) for h in spacing]
    peak = stencils.dilate(stencils.gaussian_blur(likeness, [1 / h for h in spacing]), radii)
    peak = stencils.window_sum(peak, radii) / stencils.window_sum(torch.ones_like(peak), radii)
    level = peak.clamp_(max=_HIGHEST_PEAK).mul_(_LOCAL).add_(1 - _LOCAL).mul_(cut)
    level.clamp_(
        min=max(_FLOOR + _FLOOR_PER_SPREAD * ground, min(_NOISE * found.smooth_noise, cut))
    )
    return likeness.div_(level.mul_(2)).clamp_(max=_CEILING + found.noise)


def smoothing_for(found: Survey) -> float:
    """The curvature's weight against :func:`objectness`. Texture calls for it as noise does."""
    weight = 0.03 + min(sum(found.spreads), 0.32) + 0.3 * min(found.noise, 2) ** 2
    return weight / (len(found.blur) - 1)  # a ball has twice the curvature of a disk
