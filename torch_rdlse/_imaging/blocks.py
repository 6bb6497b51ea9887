"""A coarse grid of blocks over the pixels, for what varies slowly."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor


class BlockGrid:
    """Moves between pixels and blocks without a pooling or upsampling kernel, which are slow.

    A *blocked* field has each spatial axis but the last split into (blocks, pixels in a block), so
    that a value for each block broadcasts against it.
    """

    def __init__(self, shape: Sequence[int], sides: Sequence[int]) -> None:
        self.shape, self.sides = tuple(shape), tuple(sides)
        self.counts = [math.ceil(size / side) for size, side in zip(shape, sides, strict=True)]
        self.inner = [-2 * axis for axis in range(1, len(shape))]

    def block(self, field: Tensor) -> Tensor:
        """A field as a blocked one, with zeros where the last blocks reach past the image."""
        spare = [-size % side for size, side in zip(self.shape, self.sides, strict=True)]
        if any(spare):
            field = F.pad(field, [pad for after in reversed(spare) for pad in (0, after)])
        leading = [n for pair in zip(self.counts[:-1], self.sides[:-1], strict=True) for n in pair]
        return field.reshape(*field.shape[: -len(spare)], *leading, field.shape[-1])

    def unblock(self, blocked: Tensor) -> Tensor:
        """The inverse of :meth:`block`."""
        padded = [count * side for count, side in zip(self.counts, self.sides, strict=True)]
        field = blocked.reshape(*blocked.shape[: 1 - 2 * len(padded)], *padded)
        for dim, size in enumerate(self.shape, -len(self.shape)):
            if field.shape[dim] != size:  # the gradient of any slice is a copy
                field = field.narrow(dim, 0, size)
        return field

    def sums(self, blocked: Sequence[Tensor]) -> Tensor:
        """The sums over each block, with the fields' channels side by side."""
        columns = torch.cat([field.sum(self.inner) for field in blocked], 1)
        return columns.unflatten(-1, (-1, self.sides[-1])).sum(-1)

    def maxima(self, blocked: Tensor) -> Tensor:
        """The highest value in each block, of a field that is nowhere negative."""
        return blocked.amax(self.inner).unflatten(-1, (-1, self.sides[-1])).amax(-1)

    def spread(self, values: Tensor) -> Tensor:
        """A value for each block, shaped to broadcast against a blocked field."""
        values = values.unsqueeze(-1).expand(*values.shape, self.sides[-1]).flatten(-2)
        for dim in self.inner:
            values = values.unsqueeze(dim)
        return values
