"""The region force of ``Refine``: what the image says about each pixel's class."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._equation import stencils
from .._equation.models import Weight
from .cells import Cells

# Chosen on the validation splits of nuclei, fetal_head and hippocampus (docs/benchmarks.md).
_SHARPNESS = 3.0  # of the step that assigns pixels to the means
_GAIN = 6.0  # the slope of the force between the two means


def membership(margins: Tensor) -> Tensor:
    """How much each pixel counts as inside."""
    return torch.sigmoid(_SHARPNESS * margins)


def cell_sides(radii: tuple[int, ...]) -> list[int]:
    return [max(round((2 * radius + 1) / 5), 1) for radius in radii]


class WindowedMeans:
    """Compares each pixel of a standardised image with the means of both sides in a window.

    The means vary slowly, so they are taken on cells of about a fifth of the window. The image is
    zero where it is not ``valid``, and those pixels enter no mean.
    """

    def __init__(self, guide: Tensor, radii: tuple[int, ...], valid: Tensor | None) -> None:
        sides = [2 * radius + 1 for radius in radii]
        shape = guide.shape[2:]
        cell = [min(side, n) for side, n in zip(cell_sides(radii), shape, strict=True)]
        self.radii = [round((side / c - 1) / 2) for side, c in zip(sides, cell, strict=True)]
        self.cells = cells = Cells(shape, cell)
        self.planes = cells.block(guide).split(1, 1)
        self.valid = valid
        ones = torch.ones_like(guide[:1, :1]) if valid is None else valid.to(guide.dtype)
        ones = cells.block(ones).expand_as(self.planes[0])
        sums = self._window_sums([ones, stencils.squared_norm(self.planes), *self.planes])
        self.pixels = sums[:, :1].clamp(min=1.0)
        self.mean = (sums[:, 2:] / self.pixels)[:, None]
        self.variance = sums[:, 1:2] / (len(self.planes) * self.pixels) - self.mean.square().mean(2)

    def _window_sums(self, fields: Sequence[Tensor]) -> Tensor:
        return stencils.window_sum(self.cells.sums(fields), self.radii)

    def force(self, margins: Tensor, bias: Tensor | None, caution: Weight, noise: Weight) -> Tensor:
        """A force in [−1, 1] for each class, ``(B, K, *S)``."""
        cells, classes, channels = self.cells, margins.shape[1], len(self.planes)
        inside = membership(margins)
        inside = cells.block(inside if self.valid is None else inside * self.valid)
        means = self._window_sums([inside, *[inside * plane for plane in self.planes]])
        means = (means / self.pixels).unflatten(1, (1 + channels, classes)).transpose(1, 2)
        share, moments = means[:, :, 0], means[:, :, 1:]
        balance = share * (1 - share)
        contrast = (moments - share[:, :, None] * self.mean) / (balance[:, :, None] + 1e-3)
        power = contrast.square().mean(2)  # ‖c_in − c_out‖²
        within = (self.variance - balance * power).clamp(min=0.0) + noise
        separation = (power / within).square()
        trust = separation * balance / ((separation + caution**2 + 1e-6) * (balance + 0.01))

        # ‖I − c_out‖² − ‖I − c_in‖² is linear in I, and zero midway between the means.
        gain = _GAIN / (power + noise)
        offset = gain * (power * (share - 0.5) - (contrast * self.mean).mean(2))
        slopes = cells.spread(contrast * (gain / channels)[:, :, None]).unbind(2)
        side = cells.spread(offset)
        for slope, plane in zip(slopes, self.planes, strict=True):
            side = torch.addcmul(side, slope, plane)
        if bias is not None:
            side = side + cells.block(bias.expand_as(margins))
        return cells.unblock(torch.tanh(side) * cells.spread(trust))
