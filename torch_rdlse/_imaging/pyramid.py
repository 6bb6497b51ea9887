"""Between grids of halving resolution."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._runtime.mode import mode_of
from .._runtime.sizes import cropped, is_symbolic


def finest_axes(spacing: Sequence[float]) -> tuple[int, ...]:
    """The axes that are about as fine as the finest one, which thick slices are not."""
    return tuple([axis for axis, h in enumerate(spacing) if h < 1.5 * min(spacing)])


def coarser_grid(spacing: tuple[float, ...]) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The axes to halve, and the new spacing. Thick slices wait for the other axes to catch up."""
    axes = finest_axes(spacing)
    lengths = [h * (2 if axis in axes else 1) for axis, h in enumerate(spacing)]
    return axes, tuple([h / min(lengths) for h in lengths])


def halve(field: Tensor, axes: Sequence[int]) -> Tensor:
    """The mean of each pair along these axes. An odd last pixel stands alone."""
    if is_symbolic(field.shape[2:]):
        for dim in [axis + 2 for axis in axes]:
            first = 2 * torch.arange((field.shape[dim] + 1) // 2, device=field.device)
            second = (first + 1).clamp(max=field.shape[dim] - 1)
            field = field.index_select(dim, first) + field.index_select(dim, second)
        return field * 0.5 ** len(axes)
    if field.ndim == 4 and not mode_of(field).readable:  # one launch; slices are faster on a CPU
        sides = [1 + (axis in axes) for axis in range(2)]
        return F.avg_pool2d(field, sides, sides, ceil_mode=True, count_include_pad=False)
    for dim in [axis + 2 for axis in axes]:
        if field.shape[dim] % 2:
            field = torch.cat([field, field.narrow(dim, field.shape[dim] - 1, 1)], dim)
        first, second = field.unflatten(dim, (-1, 2)).unbind(dim + 1)
        field = first + second
    return field * 0.5 ** len(axes)


def double(field: Tensor, axes: Sequence[int], like: Tensor) -> Tensor:
    """Back from :func:`halve` to the grid of ``like``, linearly."""
    sizes = [size * (2 if axis in axes else 1) for axis, size in enumerate(field.shape[2:])]
    field = F.interpolate(field, sizes, mode="bilinear" if len(sizes) == 2 else "trilinear")
    return cropped(field, like.shape[2:])
