"""The region force of ``Refine``: what the image says about each pixel's class."""

import torch
from torch import Tensor

from .. import _checks
from .._equation import stencils
from .._equation.models import Weight
from .cells import Cells

# Chosen on the validation splits of nuclei, fetal_head and hippocampus (docs/benchmarks.md).
_SHARPNESS = 3.0  # of the step that assigns pixels to the means
_GAIN = 6.0  # the slope of the force between the two means

_WORTH_A_KERNEL = 2**16  # pixels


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

    def __init__(
        self, guide: Tensor, radii: tuple[int, ...], valid: Tensor | None, *, fused: bool
    ) -> None:
        sides = [2 * radius + 1 for radius in radii]
        shape = guide.shape[2:]
        cell = [min(side, n) for side, n in zip(cell_sides(radii), shape, strict=True)]
        self.radii = [round((side / c - 1) / 2) for side, c in zip(sides, cell, strict=True)]
        self.cells = cells = Cells(shape, cell)
        self.guide, self.planes, self.valid = guide, cells.block(guide).split(1, 1), valid
        self.fused = fused and _checks.plain(guide) and guide[:, :1].numel() >= _WORTH_A_KERNEL
        if self.fused:
            from . import means_cpu

            sums = means_cpu.cell_sums(None, guide, valid, cells, _SHARPNESS)
        else:
            ones = torch.ones_like(guide[:1, :1]) if valid is None else valid.to(guide.dtype)
            ones = cells.block(ones).expand_as(self.planes[0])
            sums = cells.sums([ones, *self.planes, stencils.squared_norm(self.planes)])
        sums = stencils.window_sum(sums, self.radii)
        self.pixels = sums[:, :1].clamp(min=1.0)
        self.mean = (sums[:, 1:-1] / self.pixels)[:, None]
        self.variance = sums[:, -1:] / (len(self.planes) * self.pixels) - self.mean.square().mean(2)

    def _fused_force(self, margins: Tensor, caution: Weight, noise: Weight) -> Tensor:
        from . import means_cpu

        phi, cells = margins.flatten(0, 1)[:, None], self.cells
        sums = means_cpu.cell_sums(phi, self.guide, self.valid, cells, _SHARPNESS)
        whole = torch.cat([self.pixels, self.mean[:, 0], self.variance], 1)
        numbers = _GAIN, float(caution), float(noise)
        return means_cpu.force(sums, whole, self.guide, cells, self.radii, numbers).view_as(margins)

    def force(self, margins: Tensor, bias: Tensor | None, caution: Weight, noise: Weight) -> Tensor:
        """A force in [−1, 1] for each class, ``(B, K, *S)``."""
        tensors = [x for x in (margins, caution, noise) if isinstance(x, Tensor)]
        if self.fused and bias is None and _checks.plain(*tensors):
            return self._fused_force(margins, caution, noise)
        cells, classes, channels = self.cells, margins.shape[1], len(self.planes)
        inside = membership(margins)
        inside = cells.block(inside if self.valid is None else inside * self.valid)
        means = cells.sums([inside, *[inside * plane for plane in self.planes]])
        means = stencils.window_sum(means, self.radii)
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
