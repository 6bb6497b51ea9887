"""Colour densities of regions that may lie far apart, as histograms."""

import torch
from torch import Tensor

from ..._equation.stencils import gaussian_blur
from ..._imaging.sampling import subsample
from .constants import SCRIBBLES


class ColourHistogram:
    """Bins the pixels of a ``(1, C, *S)`` image along up to three principal axes of its colours."""

    def __init__(self, image: Tensor) -> None:
        pixels = image[0].flatten(1)
        sample = subsample(pixels.T, SCRIBBLES.axis_samples).T
        variances, axes = torch.linalg.eigh(torch.atleast_2d(sample.cov(correction=0)).cpu())
        count = int((variances > 1e-6 * variances[-1]).sum().clamp(1, 3))
        # Halfway to whitening: hues vary less than brightness does, and say more.
        axes = (axes / variances.clamp(min=1e-12) ** 0.25)[:, -count:].T.to(pixels)
        values = axes @ pixels
        low, high = values.aminmax(dim=1, keepdim=True)
        scale = (SCRIBBLES.bins[count - 1] - 1) / (high - low).max().clamp(min=1e-12)
        bins = ((values - low) * scale).round()
        self.shape, self.grid = image.shape[2:], [int(top) + 1 for top in bins.amax(1)]
        self.bins = torch.zeros_like(bins[0], dtype=torch.int64)
        for size, index in zip(self.grid, bins.long(), strict=True):
            self.bins = self.bins * size + index

    def densities(self, weights: Tensor) -> Tensor:
        """Each of K regions' density at each pixel's colour, over a flat one; ``(1, K, *S)``."""
        counts = weights.new_zeros(weights.shape[1], torch.Size(self.grid).numel())
        counts.index_add_(1, self.bins, weights[0].flatten(1))
        sigmas = [SCRIBBLES.bin_blur] * len(self.grid)
        counts = gaussian_blur(counts.view(1, -1, *self.grid), sigmas)[0].flatten(1)
        counts = counts / counts.mean(1, keepdim=True).clamp(min=1e-12)
        return counts.index_select(1, self.bins).view(1, -1, *self.shape)
