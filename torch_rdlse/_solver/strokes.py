"""The force of ``segment_scribbles``: colour densities, and geodesic distances to the strokes."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._arrays import to_numpy
from .._equation.competition import best_rival
from .._equation.stencils import gaussian_blur
from .._evidence import pyramid
from .._evidence.geodesics import geodesic_distances
from .._evidence.palette import Palette
from .._evidence.scaling import standardize
from .cleaning import Scene

# Chosen on the val splits of grabcut and cardiac (docs/benchmarks.md).
_COLOUR_BLUR, _PATH_BLUR = 0.35, 1.0  # pixels
_FLOOR = 0.02  # of a density, where a flat one is 1
_FROM_STROKES = 0.2  # their share of a density, once there are regions
_DENSITY, _DISTANCE = 0.5 / 3, 3.0  # the weights of the two logarithms
_MOST_UNLIKELY, _NEAREST = 3.0, 0.1  # bounds on them
_COLOUR = 0.02  # what a path pays for a change of colour, beside one in the labels' chances
_CROSSING = 0.45  # what it pays to cross the whole image
_ACROSS_SLICES = 5.0  # thick slices differ by more than their distance says
_NODES = {2: 2**17, 3: 2**18}  # paths are sought on a grid of at most this many pixels
_PINNED = 4.0


class StrokeForce:
    """For ``(1, K, *S)`` strokes, how well each label fits each pixel."""

    def __init__(self, scene: Scene, strokes: Tensor, spacing: tuple[float, ...]) -> None:
        self.strokes, self.valid, self.spacing = strokes, scene.valid, spacing
        self.image = standardize(scene.image.double(), scene.valid).float()
        self.palette = Palette(gaussian_blur(self.image, [_COLOUR_BLUR / h for h in spacing]))

    def fit(self, regions: Tensor | None) -> Tensor:
        """From the strokes, and from the ``(1, K, *S)`` regions that they have won so far."""
        density = self.palette.densities(self.strokes.float())
        if regions is not None:
            density = torch.lerp(self.palette.densities(regions.float()), density, _FROM_STROKES)
        density = density + _FLOOR
        chances = density / density.sum(1, keepdim=True)
        likelihood = (chances / chances.amax(1, keepdim=True)).log().clamp(min=-_MOST_UNLIKELY)
        fit = _DENSITY * likelihood - _DISTANCE * (self._distances(chances) + _NEAREST).log()
        fit = fit - best_rival(fit)
        marked = self.strokes.any(1, keepdim=True)
        return torch.where(marked, _PINNED * (2 * self.strokes - 1), fit.clamp(-2, 2))

    def _distances(self, chances: Tensor) -> Tensor:
        looks = torch.cat([chances, self.image * (_COLOUR / self.image.shape[1] ** 0.5)], 1)
        valid = torch.ones_like(looks[:, :1]) if self.valid is None else self.valid.float()
        fields, lengths = [looks, self.strokes.float(), valid], np.array(self.spacing)
        while math.prod(fields[0].shape[2:]) > _NODES[len(lengths)]:
            axes = np.flatnonzero(lengths < 1.5 * lengths.min()).tolist()
            fields, lengths[axes] = [pyramid.halve(x, axes) for x in fields], 2 * lengths[axes]
        looks = gaussian_blur(fields[0], (_PATH_BLUR * lengths.min() / lengths).tolist())
        lengths = lengths * _CROSSING / (lengths * looks.shape[2:]).max()
        if len(lengths) == 3 and self.spacing[0] > 2:
            lengths[0] *= _ACROSS_SLICES
        sources, open_ = to_numpy(fields[1][0]) > 0, to_numpy(fields[2][0, 0]) > 0
        distances = geodesic_distances(to_numpy(looks[0]), sources, tuple(lengths), open_)
        coarse = torch.from_numpy(distances.clip(max=1e3))[None].to(chances.device)
        mode = "bilinear" if chances.ndim == 4 else "trilinear"
        return F.interpolate(coarse, chances.shape[2:], mode=mode)
