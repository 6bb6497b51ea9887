"""The region force of ``Refine()``: what the image says about each pixel's class."""

import torch
from torch import Tensor

from ..._equation import stencils
from ..._equation.models import Weight
from ..._imaging.local_means import BlockWindow
from ..._runtime.mode import Mode
from . import force_cpu
from .constants import WINDOWED


def membership(margins: Tensor) -> Tensor:
    """How much each pixel counts as inside."""
    return torch.sigmoid(WINDOWED.membership_slope * margins)


class RegionForce:
    """Compares each pixel of a standardised image with the means of both sides in a window.

    The image is zero where it is not ``valid``, and those pixels enter no mean.
    """

    def __init__(
        self, guide: Tensor, radii: tuple[int, ...], valid: Tensor | None, mode: Mode
    ) -> None:
        self.window = window = BlockWindow(guide.shape[2:], radii)
        self.guide, self.planes, self.valid = guide, window.grid.block(guide).split(1, 1), valid
        self.mode, self.fused = mode, mode.suits_numba(guide)
        if self.fused:
            sums = force_cpu.block_sums(None, guide, valid, window.grid)
            sums = stencils.window_sum(sums, window.radii)
        else:
            ones = torch.ones_like(guide[:1, :1]) if valid is None else valid.to(guide.dtype)
            ones = window.grid.block(ones).expand_as(self.planes[0])
            sums = window.sums([ones, *self.planes, stencils.squared_norm(self.planes)])
        self.pixels = sums[:, :1].clamp(min=1.0)
        self.mean = (sums[:, 1:-1] / self.pixels)[:, None]
        self.variance = sums[:, -1:] / (len(self.planes) * self.pixels) - self.mean.square().mean(2)

    def _fused(self, margins: Tensor, caution: Weight, noise: Weight) -> Tensor:
        phi = margins.flatten(0, 1)[:, None]
        sums = force_cpu.block_sums(phi, self.guide, self.valid, self.window.grid)
        whole = torch.cat([self.pixels, self.mean[:, 0], self.variance], 1)
        force = force_cpu.force(sums, whole, self.guide, self.window, float(caution), float(noise))
        return force.view_as(margins)

    def of(self, margins: Tensor, bias: Tensor | None, caution: Weight, noise: Weight) -> Tensor:
        """A force in [−1, 1] for each class, ``(B, K, *S)``."""
        tensors = [x for x in (margins, caution, noise) if isinstance(x, Tensor)]
        if self.fused and bias is None and self.mode.plain(*tensors):
            return self._fused(margins, caution, noise)
        grid, classes, channels = self.window.grid, margins.shape[1], len(self.planes)
        inside = membership(margins)
        inside = grid.block(inside if self.valid is None else inside * self.valid)
        means = self.window.sums([inside, *[inside * plane for plane in self.planes]])
        means = (means / self.pixels).unflatten(1, (1 + channels, classes)).transpose(1, 2)
        share, moments = means[:, :, 0], means[:, :, 1:]
        balance = share * (1 - share)
        contrast = moments - share[:, :, None] * self.mean
        contrast = contrast / (balance[:, :, None] + WINDOWED.contrast_floor)
        power = contrast.square().mean(2)  # ‖c_in − c_out‖²
        within = (self.variance - balance * power).clamp(min=0.0) + noise
        separation = (power / within).square()
        damped = separation + caution**2 + WINDOWED.caution_floor
        trust = separation * balance / (damped * (balance + WINDOWED.presence_floor))

        # ‖I − c_out‖² − ‖I − c_in‖² is linear in I, and zero midway between the means.
        gain = WINDOWED.force_slope / (power + noise)
        offset = gain * (power * (share - 0.5) - (contrast * self.mean).mean(2))
        slopes = grid.spread(contrast * (gain / channels)[:, :, None]).unbind(2)
        side = grid.spread(offset)
        for slope, plane in zip(slopes, self.planes, strict=True):
            side = torch.addcmul(side, slope, plane)
        if bias is not None:
            side = side + grid.block(bias.expand_as(margins))
        return grid.unblock(torch.tanh(side) * grid.spread(trust))
