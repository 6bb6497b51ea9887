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
P = dict(
    floor=0.02,
    blur=0.7,
    colour=0.5,
    length=0.3,
    geo=3.0,
    dens=0.5,
    soft=0.1,
    cap=3.0,
    gblur=0.5,
    mu=0.3,
    rounds=2,
    own=0.2,
    gain=1.0,
    z=1.0,
)
_NODES = 2**17  # paths are sought on a grid of at most this many pixels
_PINNED = 4.0


class StrokeForce:
    """For ``(1, K, *S)`` strokes, how well each label fits each pixel."""

    def __init__(self, scene: Scene, strokes: Tensor, spacing: tuple[float, ...]) -> None:
        self.strokes, self.valid, self.spacing = strokes, scene.valid, spacing
        self.image = standardize(scene.image.double(), scene.valid).float()
        self.palette = Palette(gaussian_blur(self.image, [P["blur"] / h for h in spacing]))

    def fit(self, regions: Tensor | None) -> Tensor:
        """From the strokes, and from the ``(1, K, *S)`` regions that they have won so far."""
        density = self.palette.densities(self.strokes.float())
        if regions is not None:
            density = torch.lerp(self.palette.densities(regions.float()), density, P["own"])
        density = density + P["floor"]
        chances = density / density.sum(1, keepdim=True)
        likelihood = (chances / chances.amax(1, keepdim=True)).log().clamp(min=-P["cap"])
        fit = P["dens"] * likelihood - P["geo"] * (self._distances(chances) + P["soft"]).log()
        fit = P["gain"] * (fit - best_rival(fit))
        marked = self.strokes.any(1, keepdim=True)
        return torch.where(marked, _PINNED * (2 * self.strokes - 1), fit.clamp(-2, 2))

    def _distances(self, chances: Tensor) -> Tensor:
        looks = torch.cat([chances, self.image * (P["colour"] / self.image.shape[1] ** 0.5)], 1)
        valid = torch.ones_like(looks[:, :1]) if self.valid is None else self.valid.float()
        fields, lengths = [looks, self.strokes.float(), valid], np.array(self.spacing)
        while math.prod(fields[0].shape[2:]) > _NODES:
            axes = np.flatnonzero(lengths < 1.5 * lengths.min()).tolist()
            fields, lengths[axes] = [pyramid.halve(x, axes) for x in fields], 2 * lengths[axes]
        looks = gaussian_blur(fields[0], (P["gblur"] * lengths.min() / lengths).tolist())
        # Crossing the whole image costs about as much as one plain edge does.
        lengths = lengths * P["length"] / (lengths * looks.shape[2:]).max()
        if len(lengths) == 3:
            lengths[0] *= P["z"]
        sources, open_ = to_numpy(fields[1][0]) > 0, to_numpy(fields[2][0, 0]) > 0
        distances = geodesic_distances(to_numpy(looks[0]), sources, tuple(lengths), open_)
        coarse = torch.from_numpy(distances.clip(max=1e3))[None].to(chances.device)
        mode = "bilinear" if chances.ndim == 4 else "trilinear"
        return F.interpolate(coarse, chances.shape[2:], mode=mode)
