"""What strokes, an image and a network's belief say of the pixels that have no stroke."""

import torch
from torch import Tensor

from .. import _checks
from .._equation.stencils import gaussian_blur, spatial_axes
from .._evolution.backends import with_backend
from .._imaging import pyramid
from .._imaging.geodesics import swept_distances
from .._refiner.call import Call
from .._refiner.guide import Guide
from .._refiner.windowed.refiner import WindowedRefiner
from .._runtime.fallback import with_fallback
from .._runtime.mode import Mode
from .constants import SCRIBBLE_LOSS

_REFINER = WindowedRefiner(
    steps=SCRIBBLE_LOSS.steps,
    region=SCRIBBLE_LOSS.region,
    mu=SCRIBBLE_LOSS.mu,
    caution=SCRIBBLE_LOSS.caution,
    diffusion=SCRIBBLE_LOSS.diffusion,
    noise=SCRIBBLE_LOSS.noise,
    sharpen=0.0,
    window=SCRIBBLE_LOSS.window,
)


@torch.no_grad()
def soft_labels(
    log_probabilities: Tensor,
    guide: Guide,
    strokes: Tensor,
    spacing: tuple[float, ...],
    mode: Mode,
) -> Tensor:
    """Each class's probability at each pixel; all are zero where nothing can be said.

    The network's ``log_probabilities`` are ``(B, K, *S)``, and ``strokes`` masks of that shape.
    Each class's front starts where its strokes are the nearest, along paths that pay for crossing
    the image's edges and the network's. The evolution then settles it on the image's boundary.
    """
    start = log_probabilities.clamp(min=SCRIBBLE_LOSS.min_log_probability)
    start = start - _costs(log_probabilities, guide.pixels, strokes, spacing)
    maps = {k: _checks.weight(k, x, guide.pixels[:, :1]) for k, x in _REFINER.maps({}).items()}

    def evolved(mode: Mode) -> Tensor:
        planes = list(start.split(1, 1))
        _REFINER.refine_planes(planes, Call(guide, maps, spacing, _REFINER.steps, mode))
        return torch.cat(planes, 1)

    # Hard labels would lock early mistakes in.
    mode = with_backend(mode, "auto", group="refine", pixels=start.numel())
    labels = with_fallback(mode, evolved).softmax(1)

    # Strokes of one class alone would claim all of an image, so there the network must agree.
    several = strokes.any(spatial_axes(strokes), keepdim=True).sum(1, keepdim=True) > 1
    agreed = (labels * log_probabilities).sum(1, keepdim=True) > SCRIBBLE_LOSS.agreement
    trusted = several | agreed
    return labels * (trusted if guide.valid is None else trusted & guide.valid)


def _costs(
    log_probabilities: Tensor, guide: Tensor, strokes: Tensor, spacing: tuple[float, ...]
) -> Tensor:
    """What each class loses at each pixel for being far from its strokes."""
    axes = pyramid.finest_axes(spacing)  # paths are sought on half the resolution
    halved = [axis in axes for axis in range(len(spacing))]
    pairs = zip(spacing, halved, strict=True)
    lengths = tuple(SCRIBBLE_LOSS.length_cost * h * (1 + is_halved) for h, is_halved in pairs)
    sources = pyramid.halve(strokes.to(guide.dtype), axes) > 0
    probabilities = pyramid.halve(log_probabilities.exp(), axes)
    colours = gaussian_blur(
        pyramid.halve(guide, axes), [SCRIBBLE_LOSS.path_blur * x for x in halved]
    )
    colours = colours * (SCRIBBLE_LOSS.colour_cost / guide.shape[1] ** 0.5)
    features = torch.cat([colours, probabilities], 1)
    distances = swept_distances(features, sources, lengths, SCRIBBLE_LOSS.sweeps)
    log_distance = distances.add_(SCRIBBLE_LOSS.distance_offset).log_()
    log_distance = log_distance - log_distance.amin(1, keepdim=True)

    pixels = (0, *spatial_axes(features))
    confidence = (probabilities.amax(1, keepdim=True).mean(pixels, True) * 2 - 1).clamp(min=0.0)
    excess = log_distance - SCRIBBLE_LOSS.tie * confidence
    costs = SCRIBBLE_LOSS.distance_weight * excess.clamp_(0.0, SCRIBBLE_LOSS.max_log_distance)
    # Strokes lie densest in thin and small parts, so a network that is fitted to them swells those.
    density = (sources.sum(pixels, True) + 1) / (probabilities.sum(pixels, True) + 12)
    costs += SCRIBBLE_LOSS.deflation * confidence * (density.log() - density.log().amin())
    return pyramid.double(costs, axes, log_probabilities)
