"""The force on each label: colour densities, and geodesic distances to its strokes."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..._arrays import to_numpy
from ..._equation.stencils import gaussian_blur
from ..._imaging import pyramid
from ..._imaging.geodesics import FAR, geodesic_distances
from ..._imaging.scaling import standardize
from ..._margins import margins
from ..preprocessing.artefacts import MaskedImage
from .constants import SCRIBBLES
from .histogram import ColourHistogram


class StrokeForce:
    """For ``(1, K, *S)`` strokes, how well each label fits each pixel."""

    def __init__(self, masked: MaskedImage, strokes: Tensor, spacing: tuple[float, ...]) -> None:
        self.strokes, self.valid, self.spacing = strokes, masked.valid, spacing
        # On the host, since MPS has no float64, and an offset may leave float32 too few digits.
        valid = None if masked.valid is None else masked.valid.cpu()
        self.image = standardize(masked.image.cpu().double(), valid).float().to(strokes.device)
        sigmas = [SCRIBBLES.colour_blur / h for h in spacing]
        self.histogram = ColourHistogram(gaussian_blur(self.image, sigmas))

    def fit(self, regions: Tensor | None) -> Tensor:
        """From the strokes, and from the ``(1, K, *S)`` regions that they have won so far."""
        density = self.histogram.densities(self.strokes.float())
        if regions is not None:
            of_regions = self.histogram.densities(regions.float())
            density = torch.lerp(of_regions, density, SCRIBBLES.stroke_share)
        density = density + SCRIBBLES.density_floor
        probabilities = density / density.sum(1, keepdim=True)
        log_likelihood = (probabilities / probabilities.amax(1, keepdim=True)).log()
        log_likelihood = log_likelihood.clamp(min=SCRIBBLES.min_log_likelihood)
        log_distance = (self._distances(probabilities) + SCRIBBLES.distance_offset).log()
        fit = SCRIBBLES.density_weight * log_likelihood - SCRIBBLES.distance_weight * log_distance
        force = margins(fit).clamp(-SCRIBBLES.max_force, SCRIBBLES.max_force)
        marked = self.strokes.any(1, keepdim=True)
        return torch.where(marked, SCRIBBLES.stroke_force * (2 * self.strokes - 1), force)

    def _distances(self, probabilities: Tensor) -> Tensor:
        colours = self.image * (SCRIBBLES.colour_cost / self.image.shape[1] ** 0.5)
        valid = torch.ones_like(colours[:, :1]) if self.valid is None else self.valid.float()
        features, strokes = torch.cat([probabilities, colours], 1), self.strokes.float()
        lengths, is_volume = np.array(self.spacing), len(self.spacing) == 3
        max_nodes = SCRIBBLES.max_nodes_3d if is_volume else SCRIBBLES.max_nodes_2d
        while math.prod(features.shape[2:]) > max_nodes:
            axes = list(pyramid.finest_axes(lengths.tolist()))
            features, strokes, valid = (pyramid.halve(x, axes) for x in (features, strokes, valid))
            lengths[axes] *= 2
        features = gaussian_blur(features, (SCRIBBLES.path_blur * lengths.min() / lengths).tolist())
        lengths = lengths * SCRIBBLES.crossing_cost / (lengths * features.shape[2:]).max()
        if is_volume and self.spacing[0] > SCRIBBLES.thick_slice:
            lengths[0] *= SCRIBBLES.thick_slice_cost
        sources, passable = to_numpy(strokes[0]) > 0, to_numpy(valid[0, 0]) > 0
        distances = geodesic_distances(to_numpy(features[0]), sources, tuple(lengths), passable)
        coarse = torch.from_numpy(distances.clip(max=FAR))[None].to(colours.device)
        mode = "trilinear" if is_volume else "bilinear"
        return F.interpolate(coarse, colours.shape[2:], mode=mode)
