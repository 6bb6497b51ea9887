"""Labels for every pixel, from strokes and a network's belief."""

import torch
from torch import Tensor

from .._equation.stencils import spatial_axes
from .._evidence import pyramid
from .._evidence.sweeps import swept_distances
from .grids import Grid
from .guide import read_guide
from .layer import Refine

# Chosen on the train and val splits of cardiac (docs/benchmarks.md).
_COLOUR, _LENGTH = 0.3, 0.02  # a path's price for a change of one deviation, and for a pixel
_ROUNDS = 2
_DISTANCE, _NEAREST = 10.0, 0.3  # the weight of the log distance, and its offset
_TIE = 0.7  # log distances closer than this leave the choice to the belief, or thin parts swell
_DEFLATION = 0.4  # the weight of the log density of strokes
_LEAST_LIKELY, _FURTHEST = -3.0, 3.0  # bounds on the two logarithms
_EVOLUTION = {"region": 1.8, "caution": 2.0, "window": 11}


@torch.no_grad()
def spread_strokes(
    beliefs: Tensor, image: Tensor, strokes: Tensor, spacing: tuple[float, ...]
) -> tuple[Tensor, Tensor]:
    """``(B, *S)`` labels, and where they can be trusted.

    ``beliefs`` are ``(B, K, *S)`` log-probabilities, and ``strokes`` are masks of that shape. Each
    class's front starts where its strokes are the nearest, along paths that pay for crossing the
    image's edges and the network's. The evolution then settles it on the image's boundary.
    """
    guide, valid = read_guide(image, None, None, Grid(beliefs[:, :1], False))
    looks = torch.cat([guide * (_COLOUR / guide.shape[1] ** 0.5), beliefs.exp()], 1)
    axes = pyramid.coarser_grid(spacing)[0]  # paths are sought on half the resolution
    lengths = tuple(_LENGTH * h * (1 + (axis in axes)) for axis, h in enumerate(spacing))
    sources = pyramid.halve(strokes.to(looks.dtype), axes) > 0
    distances = swept_distances(pyramid.halve(looks, axes), sources, lengths, _ROUNDS)
    remoteness = distances.add_(_NEAREST).log_()
    remoteness = (remoteness - remoteness.amin(1, keepdim=True) - _TIE).clamp_(0.0, _FURTHEST)
    remoteness = pyramid.double(remoteness, axes, beliefs)
    start = beliefs.clamp(min=_LEAST_LIKELY).sub_(remoteness, alpha=_DISTANCE)
    # Strokes lie densest in thin and small parts, so a network that is fitted to them swells those.
    pixels = (0, *spatial_axes(strokes))
    density = (sources.sum(pixels, True) + 1) / (looks[:, guide.shape[1] :].sum(pixels, True) + 50)
    start.sub_(density.log(), alpha=_DEFLATION)
    labels = Refine(spacing=spacing, **_EVOLUTION)(start, guide, roi=valid).max(1).indices  # type: ignore[arg-type]

    # Strokes of one class alone would claim all of an image, so there the network must agree.
    contested = strokes.any(spatial_axes(strokes), keepdim=True).sum(1) > 1
    trusted = contested | (beliefs.gather(1, labels[:, None])[:, 0] > -0.7)
    return labels, trusted if valid is None else trusted & valid[:, 0]
