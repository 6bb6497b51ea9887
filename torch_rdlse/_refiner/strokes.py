"""What strokes, an image and a network's belief say of the pixels that have no stroke."""

import itertools

import torch
from torch import Tensor

from .. import _checks
from .._equation.models import Weight
from .._equation.stencils import gaussian_blur, spatial_axes
from .._evidence import pyramid
from .._evidence.sweeps import swept_distances
from .._evolution.backends import choose_backend
from .call import Call
from .windowed import refine_windowed

# Chosen on the train and val splits of cardiac (docs/benchmarks.md).
_COLOUR, _LENGTH = 0.4, 0.01  # a path's price for a change of one deviation, and for a pixel
_BLUR, _ROUNDS = 0.65, 2
_DISTANCE, _NEAREST = 10.0, 0.2  # the weight of the log distance, and its offset
_TIE = 0.7  # log distances closer than this leave the choice to a confident network
_DEFLATION = 1.5  # the weight of the log density of strokes
_LEAST_LIKELY, _FURTHEST = -3.0, 3.0  # bounds on the two logarithms
# The image has a say only where it is very clear, since its pull adds up over the updates.
_EVOLUTION: dict[str, Weight] = {
    **{"region": 7.0, "caution": 40.0, "noise": 0.02, "sharpen": 0.0},
    **{"mu": 0.2, "diffusion": 0.02},
}
_STEPS, _WINDOW = 10, 11
_CHORDS, _EDGE = (2, 4), 0.25  # pixels; and the change, in deviations, that makes an edge


@torch.no_grad()
def spread_strokes(
    beliefs: Tensor,
    guide: Tensor,
    valid: Tensor | None,
    strokes: Tensor,
    spacing: tuple[float, ...],
) -> Tensor:
    """Each class's chance at each pixel; all are zero where nothing can be said.

    ``beliefs`` are ``(B, K, *S)`` log-probabilities, and ``strokes`` are masks of that shape. Each
    class's front starts where its strokes are the nearest, along paths that pay for crossing the
    image's edges and the network's. The evolution then settles it on the image's boundary.
    """
    axes = pyramid.coarser_grid(spacing)[0]  # paths are sought on half the resolution
    lengths = tuple(_LENGTH * h * (1 + (axis in axes)) for axis, h in enumerate(spacing))
    sources = pyramid.halve(strokes.to(guide.dtype), axes) > 0
    colours, shares = pyramid.halve(guide, axes), pyramid.halve(beliefs.exp(), axes)
    colours = gaussian_blur(colours, [_BLUR * (axis in axes) for axis in range(len(spacing))])
    looks = torch.cat([colours * (_COLOUR / guide.shape[1] ** 0.5), shares], 1)
    distances = swept_distances(looks, sources, lengths, _ROUNDS)
    remoteness = distances.add_(_NEAREST).log_()
    remoteness = remoteness - remoteness.amin(1, keepdim=True)
    pixels = (0, *spatial_axes(looks))
    confidence = (shares.amax(1, keepdim=True).mean(pixels, True) * 2 - 1).clamp(min=0.0)
    costs = _DISTANCE * (remoteness - _TIE * confidence).clamp_(0.0, _FURTHEST)
    # Strokes lie densest in thin and small parts, so a network that is fitted to them swells those.
    density = (sources.sum(pixels, True) + 1) / (shares.sum(pixels, True) + 12)
    costs += _DEFLATION * confidence * (density.log() - density.log().amin())
    start = beliefs.clamp(min=_LEAST_LIKELY) - pyramid.double(costs, axes, beliefs)
    planes, backend = list(start.split(1, 1)), choose_backend("auto", guide.device)
    maps = {name: _checks.weight(name, _EVOLUTION[name], guide[:, :1]) for name in ("region", "mu")}
    refine_windowed(planes, Call(guide, valid, maps, spacing, _STEPS, backend), _EVOLUTION, _WINDOW)
    chances = torch.cat(planes, 1).softmax(1)  # hard labels would lock early mistakes in

    # Strokes of one class alone would claim all of an image, so there the network must agree.
    contested = strokes.any(spatial_axes(strokes), keepdim=True).sum(1, keepdim=True) > 1
    trusted = contested | ((chances * beliefs).sum(1, keepdim=True) > -0.7)
    return chances * (trusted if valid is None else trusted & valid)


def geodesic_length(chances: Tensor, guide: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """The boundaries' length where the image has no edge: the share of short chords that they cut.

    It is the energy of a geodesic contour, measured as in the Cauchy-Crofton formula.
    """
    fixed, around = chances.detach(), torch.zeros_like(chances)
    total, chords = chances.new_zeros(()), list(itertools.product(enumerate(spacing, 2), _CHORDS))
    for (dim, h), length in chords:
        shift = round(length / h)
        size = chances.shape[dim] - shift
        if shift and size > 0:
            change = (guide.narrow(dim, 0, size) - guide.narrow(dim, shift, size)).square()
            weight = (change.mean(1, keepdim=True) * (-0.5 / _EDGE**2)).clamp(min=-20.0).exp()
            around.narrow(dim, 0, size).addcmul_(weight, fixed.narrow(dim, shift, size))
            around.narrow(dim, shift, size).addcmul_(weight, fixed.narrow(dim, 0, size))
            total = total + weight.sum()
    # Each chord counts from both ends, so this has the gradient of the sum over chords.
    uncut = (chances * around).sum()
    return (total - uncut + uncut.detach() / 2) / max(len(chords) * guide[:, 0].numel(), 1)
