"""A coarse grid of blocks over the pixels, for what varies slowly."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._runtime.literals import literal
from .._runtime.sizes import cropped, surely_equal


class BlockGrid:
    """Moves between pixels and blocks without a pooling or upsampling kernel, which are slow.

    A *blocked* field has each spatial axis but the last split into (blocks, pixels in a block), so
    that a value for each block broadcasts against it.
    """

    def __init__(self, shape: Sequence[int], sides: Sequence[int]) -> None:
        self.shape, self.sides = tuple(shape), tuple(sides)
        self.counts = [(size + side - 1) // side for size, side in zip(shape, sides, strict=True)]
        self.inner = [-2 * axis for axis in range(1, len(shape))]

    def block(self, field: Tensor) -> Tensor:
        """A field as a blocked one, with zeros where the last blocks reach past the image."""
        axes = zip(self.shape, self.counts, self.sides, strict=True)
        spare = [count * side - size for size, count, side in axes]
        if not surely_equal(spare, [0] * len(spare)):
            field = F.pad(field, [pad for after in reversed(spare) for pad in (0, after)])
        leading = [n for pair in zip(self.counts[:-1], self.sides[:-1], strict=True) for n in pair]
        return field.reshape(*field.shape[: -len(spare)], *leading, field.shape[-1])

    def unblock(self, blocked: Tensor) -> Tensor:
        """The inverse of :meth:`block`."""
        padded = [count * side for count, side in zip(self.counts, self.sides, strict=True)]
        return cropped(blocked.reshape(*blocked.shape[: 1 - 2 * len(padded)], *padded), self.shape)

    def sums(self, blocked: Sequence[Tensor]) -> Tensor:
        """The sums over each block, with the fields' channels side by side."""
        columns = torch.cat([field.sum(self.inner) for field in blocked], 1)
        return columns.unflatten(-1, (-1, self.sides[-1])).sum(-1)

    def places(self, device: torch.device) -> Tensor:
        """``(*S)``: the block of each pixel, in the flat grid of blocks."""
        axes = zip(self.shape, self.sides, strict=True)
        places, *later = [
            torch.arange(size, device=device).div(side, rounding_mode="trunc")
            for size, side in axes
        ]
        for along, count in zip(later, self.counts[1:], strict=True):
            places = along.addcmul(places[..., None], literal(count, along))
        return places

    def spread(self, values: Tensor) -> Tensor:
        """A value for each block, shaped to broadcast against a blocked field."""
        values = values.unsqueeze(-1).expand(*values.shape, self.sides[-1]).flatten(-2)
        for dim in self.inner:
            values = values.unsqueeze(dim)
        return values
