"""Bringing logits and maps onto the image's grid."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from .. import _checks
from .._equation.models import Weight
from .._runtime.mode import Mode
from .._runtime.sizes import surely, surely_equal


def resize(field: Tensor, like: Tensor, *, align_corners: bool = False) -> Tensor:
    """Interpolate linearly to the grid of ``like``."""
    if surely_equal(field.shape[2:], like.shape[2:]):
        return field
    mode = "bilinear" if like.ndim == 4 else "trilinear"
    return F.interpolate(field, like.shape[2:], mode=mode, align_corners=align_corners)


def places_of(size: int, coarse: int, align_corners: bool) -> np.ndarray:
    """Where linear interpolation reads each pixel along an axis."""
    if align_corners:
        return np.linspace(0, coarse - 1, size)
    return ((np.arange(size) + 0.5) * (coarse / size) - 0.5).clip(0, coarse - 1)


def interpolated(field: Tensor, places: Sequence[Tensor]) -> Tensor:
    """Linearly, at these places along each axis."""
    for dim, wanted in reversed(list(enumerate(places, 2))):
        before = wanted.long()
        after = (before + 1).clamp(max=field.shape[dim] - 1)
        weight = (wanted - before).to(field).view(-1, *[1] * (field.ndim - 1 - dim))
        field = field.index_select(dim, before).lerp(field.index_select(dim, after), weight)
    return field


class Grid(NamedTuple):
    """The image's grid."""

    like: Tensor  # (B, 1, *S), of the working dtype
    mode: Mode
    align_corners: bool = False
    # For a chunk: along each axis, where its pixels lie in its part of the coarse logits.
    places: tuple[Tensor, ...] = ()

    def check(self, name: str, field: Tensor) -> None:
        like = self.like
        _checks.batch(name, field)
        if field.ndim != like.ndim or field.shape[0] != like.shape[0]:
            raise ValueError(
                f"{name} has shape {tuple(field.shape)}, which does not go with an image of "
                f"{tuple(like.shape[2:])} in a batch of {like.shape[0]}: give the same batch size "
                "and number of axes throughout."
            )
        sizes = zip(field.shape[2:], like.shape[2:], strict=True)
        if not self.places and any(surely(size > full) for size, full in sizes):
            raise ValueError(
                f"{name} {tuple(field.shape)} is finer than the image's grid "
                f"{tuple(like.shape[2:])}. Pass the full-size image, with its channels first."
            )
        if field.device != like.device:
            raise ValueError(
                f"{name} is on {field.device}; move it to {like.device}, like the rest."
            )

    def resize(self, field: Tensor) -> Tensor:
        field = interpolated(field.to(self.like.dtype), self.places)
        return resize(field, self.like, align_corners=self.align_corners)

    def field(self, name: str, value: Tensor, *, channels: int | None = None) -> Tensor:
        """A checked, finite field, interpolated if it is coarse."""
        self.check(name, value)
        _checks.finite(name, value)
        return _checks.field(name, self.resize(value), self.like, channels=channels)

    def weight(self, name: str, value: Weight, classes: int) -> Tensor:
        """A weight as ``(B or 1, K or 1, *S or ones)``."""
        if not (isinstance(value, Tensor) and value.ndim == self.like.ndim):
            return _checks.weight(name, value, self.like)
        value = value.expand(self.like.shape[0], *value.shape[1:])
        return self.field(name, value, channels=classes if value.shape[1] > 1 else 1)
