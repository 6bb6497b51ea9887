"""The region force of ``Refine``: what the image says about each pixel's class."""

import torch
import torch.nn.functional as F
from torch import Tensor

from . import _stencils
from ._fused import ops

# Chosen on the validation splits of the three sets in docs/benchmarks.md.
_SHARPNESS = 3.0  # of the step that assigns pixels to the means
_NOISE_FLOOR = 0.02  # in units of the image's variance
_SEPARATION = 5.0  # the contrast² / variance at which the image gets half of its say
_GAIN = 6.0  # the slope of the force between the two means


def membership(margins: Tensor) -> Tensor:
    """How much each pixel counts as inside."""
    return torch.sigmoid(_SHARPNESS * margins)


class Evidence:
    """Compares each pixel of a standardised image with the means of both sides in a window.

    The means vary slowly, so they are taken on cells of about a fifth of the window.
    """

    def __init__(self, guide: Tensor, radii: tuple[int, ...], backend: str) -> None:
        sides = [2 * radius + 1 for radius in radii]
        self.cell = [max(min(round(side / 5), n), 1) for side, n in zip(sides, guide.shape[2:])]  # noqa: B905
        self.radii = [round((side / cell - 1) / 2) for side, cell in zip(sides, self.cell)]  # noqa: B905
        self.window_sum = ops.window_sum if backend == "fused" else _stencils.window_sum
        self.guide = guide
        cells = self._cells(guide)
        power = self._cells(guide.square()).mean(1, keepdim=True)
        means = self._means(torch.cat([power, cells], 1))
        self.mean = means[:, None, 1:]
        self.variance = means[:, :1] - means[:, 1:].square().mean(1, keepdim=True)

    def _cells(self, field: Tensor) -> Tensor:
        pool = F.avg_pool2d if field.ndim == 4 else F.avg_pool3d
        return pool(field, self.cell, ceil_mode=True)

    def _pixels(self, cells: Tensor) -> Tensor:
        """Each cell's value on its pixels. Interpolating would cost more than all else together."""
        for dim in reversed(range(2, cells.ndim)):
            spread = [self.cell[dim - 2] if d == dim + 1 else -1 for d in range(cells.ndim + 1)]
            cells = cells.unsqueeze(dim + 1).expand(spread).flatten(dim, dim + 1)
            cells = cells.narrow(dim, 0, self.guide.shape[dim])
        return cells

    def _means(self, cells: Tensor) -> Tensor:
        sums = self.window_sum(torch.cat([torch.ones_like(cells[:, :1]), cells], 1), self.radii)
        return sums[:, 1:] / sums[:, :1]

    def force(self, margins: Tensor) -> Tensor:
        """A force in [−1, 1] for each class, ``(B, K, *S)``."""
        classes, channels = margins.shape[1], self.guide.shape[1]
        inside = membership(margins)
        products = (inside[:, :, None] * self.guide[:, None]).flatten(1, 2)
        means = self._means(torch.cat([self._cells(inside), self._cells(products)], 1))
        share, moments = means[:, :classes], means[:, classes:].unflatten(1, (classes, channels))
        balance = share * (1 - share)
        contrast = (moments - share[:, :, None] * self.mean) / (balance[:, :, None] + 1e-3)
        power = contrast.square().mean(2)  # ‖c_in − c_out‖²
        within = (self.variance - balance * power).clamp(min=0.0) + _NOISE_FLOOR
        separation = (power / within).square()
        trust = separation * balance / ((separation + _SEPARATION**2) * (balance + 0.01))

        # ‖I − c_out‖² − ‖I − c_in‖² is linear in I, and zero midway between the means.
        gain = _GAIN / (power + _NOISE_FLOOR)
        offset = gain * (power * (share - 0.5) - (contrast * self.mean).mean(2))
        side = self._pixels(offset)
        for channel, plane in enumerate(self.guide.split(1, 1)):
            slope = self._pixels(contrast[:, :, channel] * gain / channels)
            side = torch.addcmul(side, slope, plane)
        return torch.tanh(side) * self._pixels(trust)
