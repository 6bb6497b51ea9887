"""An image as one channel in which dim objects are as bright as bright ones."""

from torch import Tensor

from ..._equation import stencils
from ..._imaging.local_means import local_mean
from .constants import PREPROCESSING
from .statistics import Statistics


def objectness(statistics: Statistics, spacing: tuple[float, ...], *, local: bool) -> Tensor:
    """0 for background, ½ on an outline and about 1 inside. ``local`` takes a few more fields."""
    ratio, (ground, objects) = statistics.log_likelihood_ratio(), statistics.spreads
    cut = PREPROCESSING.cut + PREPROCESSING.cut_per_spread * (ground - objects)
    cut = min(max(cut, PREPROCESSING.min_cut), PREPROCESSING.max_cut)
    if not local:
        return ratio.div_(2 * cut).clamp_(max=PREPROCESSING.max_objectness)
    radii = [round(PREPROCESSING.peak_radius / h) for h in spacing]
    peak = stencils.dilate(stencils.gaussian_blur(ratio, [1 / h for h in spacing]), radii)
    peak, weight = local_mean(peak, radii), PREPROCESSING.peak_weight
    level = peak.clamp_(max=PREPROCESSING.max_peak).mul_(weight).add_(1 - weight).mul_(cut)
    above_ground = PREPROCESSING.min_cut + PREPROCESSING.min_cut_per_spread * ground
    above_noise = min(PREPROCESSING.noise_clearance * statistics.smooth_noise, cut)
    level.clamp_(min=max(above_ground, above_noise))
    return ratio.div_(level.mul_(2)).clamp_(max=PREPROCESSING.max_objectness + statistics.noise)


def curvature_weight(statistics: Statistics) -> float:
    """μ against :func:`objectness`. Texture calls for it as noise does."""
    for_texture = min(sum(statistics.spreads), PREPROCESSING.max_texture_mu)
    for_noise = PREPROCESSING.mu_per_variance * min(statistics.noise, 2) ** 2
    weight = PREPROCESSING.mu + for_texture + for_noise
    return weight / (len(statistics.blur) - 1)  # a ball has twice the curvature of a disk
