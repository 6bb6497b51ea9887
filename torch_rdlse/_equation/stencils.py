"""Finite differences on ``(B, C, *S)`` fields with zero-flux borders. Axes count within ``S``."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._runtime.mode import Mode, exporting_to_onnx


def pad(field: Tensor, axis: int, radius: int = 1, *, odd: bool = False) -> Tensor:
    """Repeat the border along an axis; negated if ``odd``, as a flux through a wall mirrors."""
    dim = axis + 2
    shape = [radius if d == dim else -1 for d in range(field.ndim)]
    first, last = field.narrow(dim, 0, 1), field.narrow(dim, field.shape[dim] - 1, 1)
    if odd:
        first, last = -first, -last
    return torch.cat([first.expand(shape), field, last.expand(shape)], dim)


def _for_onnx(field: Tensor) -> bool:
    # The ONNX optimiser compares every slice with every other, which would take many minutes.
    return exporting_to_onnx() and field.dtype == torch.float32


def _correlate_for_onnx(field: Tensor, taps: Sequence[float], axis: int, odd: bool) -> Tensor:
    ndim, size, radius = field.ndim - 2, field.shape[axis + 2], len(taps) // 2
    shape = [-1 if d == axis else 1 for d in range(ndim)]
    pads = [radius * (d == axis) for d in reversed(range(ndim)) for _ in range(2)]
    padded = F.pad(field, pads, mode="replicate")
    if odd:
        padded = padded * F.pad(field.new_ones(size), (radius, radius), value=-1.0).view(shape)
    kernel = field.new_tensor([taps] * field.shape[1]).view(field.shape[1], 1, *shape)
    return (F.conv2d if ndim == 2 else F.conv3d)(padded, kernel, groups=field.shape[1])


def _convolution_suits(field: Tensor, axis: int) -> bool:
    # Only this case is as fast as shifted slices. It also keeps TF32 out of the stencils.
    return (
        not torch.compiler.is_compiling()
        and field.device.type == "cpu"
        and field.dtype == torch.float32
        and axis < field.ndim - 3
        and field.shape[-1] >= 16
        and field.numel() >= 2**20
    )


def _convolve(padded: Tensor, taps: Sequence[float], axis: int) -> Tensor:
    """A depthwise convolution that takes the last axis for channels, so nothing is transposed."""
    ndim, width = padded.ndim - 2, padded.shape[-1]
    size = [len(taps) if d == axis else 1 for d in range(ndim)]
    kernel = padded.new_tensor(taps).view(1, 1, *size).repeat(width, 1, *[1] * ndim)
    columns = padded.flatten(0, 1).unsqueeze(-2).movedim(-1, 1)
    result = (F.conv2d if ndim == 2 else F.conv3d)(columns, kernel, groups=width)
    return result.movedim(1, -1).squeeze(-2).unflatten(0, padded.shape[:2])


def correlate(field: Tensor, taps: Sequence[float], axis: int, *, odd: bool = False) -> Tensor:
    """Apply a centred stencil along one axis."""
    if _for_onnx(field):
        return _correlate_for_onnx(field, taps, axis, odd)
    padded = pad(field, axis, len(taps) // 2, odd=odd)
    if _convolution_suits(field, axis):
        return _convolve(padded, taps, axis)
    size = field.shape[axis + 2]
    result = padded.narrow(axis + 2, 0, size) * taps[0]
    for shift in range(1, len(taps)):
        if taps[shift] != 0:
            result.add_(padded.narrow(axis + 2, shift, size), alpha=taps[shift])
    return result


def correlate_box(field: Tensor, taps: Tensor) -> Tensor:
    """Apply a flat stencil that is 3 wide on every axis, as one depthwise convolution."""
    ndim, planes = field.ndim - 2, field.shape[0] * field.shape[1]
    padded = F.pad(field, [1] * 2 * ndim, mode="replicate")
    padded = padded if len(field) == 1 else padded.reshape(1, planes, *padded.shape[2:])
    kernel = taps.view([3] * ndim).expand(planes, 1, *[3] * ndim)
    return (F.conv2d if ndim == 2 else F.conv3d)(padded, kernel, groups=planes).view(field.shape)


def derivative(field: Tensor, axis: int, h: float, *, odd: bool = False) -> Tensor:
    """The central difference."""
    return correlate(field, (-0.5 / h, 0.0, 0.5 / h), axis, odd=odd)


def second_difference(field: Tensor, axis: int, scale: float) -> Tensor:
    """``scale`` times the undivided second difference."""
    return correlate(field, (scale, -2 * scale, scale), axis)


def total(fields: Sequence[Tensor]) -> Tensor:
    """The sum of one or more fields."""
    return sum(fields[1:], fields[0])


def _add_up(temporaries: list[Tensor]) -> Tensor:
    """The sum, in the last one's memory: a new field costs more than the addition does."""
    result = temporaries[-1]
    for field in temporaries[:-1]:
        result.add_(field)
    return result


def squared_norm(vector: Sequence[Tensor]) -> Tensor:
    """The sum of the components' squares."""
    result = vector[0] * vector[0]
    for component in vector[1:]:
        result = torch.addcmul(result, component, component)
    return result


def gradient(field: Tensor, spacing: Sequence[float]) -> list[Tensor]:
    """∇, one field an axis."""
    return [derivative(field, axis, h) for axis, h in enumerate(spacing)]


def divergence(flux: Sequence[Tensor], spacing: Sequence[float]) -> Tensor:
    """div, the negative transpose of :func:`gradient`."""
    return _add_up([derivative(flux[axis], axis, h, odd=True) for axis, h in enumerate(spacing)])


def laplacian(field: Tensor, spacing: Sequence[float]) -> Tensor:
    """Δ, on the compact 5- or 7-point stencil."""
    if _for_onnx(field):
        return total([second_difference(field, axis, 1 / h**2) for axis, h in enumerate(spacing)])
    result = second_difference(field, 0, 1 / spacing[0] ** 2)
    for axis in range(1, len(spacing)):
        # Slices added in place, with the borders apart, spare a padded copy and a new field.
        dim, size, scale = axis + 2, field.shape[axis + 2], 1 / spacing[axis] ** 2
        faces = field.narrow(dim, 1, size - 1) - field.narrow(dim, 0, size - 1)
        result.narrow(dim, 0, size - 1).add_(faces, alpha=scale)
        result.narrow(dim, 1, size - 1).sub_(faces, alpha=scale)
    return result


def gaussian_blur(field: Tensor, sigmas: Sequence[float]) -> Tensor:
    """Blur with a standard deviation, in pixels, for each axis."""
    for axis, sigma in enumerate(sigmas):
        if sigma > 0:
            radius = math.ceil(3 * sigma)
            bell = [math.exp(-0.5 * (x / sigma) ** 2) for x in range(-radius, radius + 1)]
            field = correlate(field, [tap / sum(bell) for tap in bell], axis)
    return field


def running_sum(field: Tensor, dim: int) -> Tensor:
    """``cumsum``, which CUDA refuses in torch 2.9 if it has to be deterministic."""
    if field.is_cpu or not torch.are_deterministic_algorithms_enabled():
        return field.cumsum(dim)
    size = field.shape[dim]
    for shift in [2**k for k in range((size - 1).bit_length())]:
        later = field.narrow(dim, shift, size - shift) + field.narrow(dim, 0, size - shift)
        field = torch.cat([field.narrow(dim, 0, shift), later], dim)
    return field


def window_sum(field: Tensor, radii: Sequence[int]) -> Tensor:
    """Sum over the part of a box that lies in the image, at a cost independent of its size."""
    for axis, radius in enumerate(radii):
        dim, size = axis + 2, field.shape[axis + 2]
        padded = F.pad(field, (0, 0) * (field.ndim - 1 - dim) + (radius + 1, radius))
        running = running_sum(padded, dim)
        field = running.narrow(dim, 2 * radius + 1, size) - running.narrow(dim, 0, size)
    return field


def dilate(field: Tensor, radii: Sequence[int]) -> Tensor:
    """The highest value within a box; for a boolean field, whether any is true."""
    higher = torch.logical_or if field.dtype == torch.bool else torch.maximum
    for axis, radius in enumerate(radii):
        field, covered = pad(field, axis, radius), 1
        while covered < 2 * radius + 1:
            shift = min(covered, 2 * radius + 1 - covered)
            size = field.shape[axis + 2] - shift
            field = higher(field.narrow(axis + 2, 0, size), field.narrow(axis + 2, shift, size))
            covered += shift
    return field


def dilate_by(field: Tensor, radius: int, mode: Mode) -> Tensor:
    """:func:`dilate` of floats, alike on all axes, in whichever way is faster."""
    # Pooling is slow on a CPU, and in 3D its gradient is summed in no fixed order.
    if mode.readable or (field.ndim == 5 and field.requires_grad):
        return dilate(field, [radius] * (field.ndim - 2))
    return (F.max_pool2d if field.ndim == 4 else F.max_pool3d)(field, 2 * radius + 1, 1, radius)


def neighbours(field: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The pixel behind and the one ahead along an axis."""
    padded, size = pad(field, axis), field.shape[axis + 2]
    return padded.narrow(axis + 2, 0, size), padded.narrow(axis + 2, 2, size)


def adjacent(field: Tensor, *, centre: bool = False) -> Tensor:
    """``(B, C, 2 len(S), *S)``: the ``centre``, if wanted, and the next pixels on each axis."""
    sides = [field] * centre
    for axis in range(field.ndim - 2):
        sides += neighbours(field, axis)
    return torch.stack(sides, 2)


def spatial_axes(field: Tensor) -> tuple[int, ...]:
    """The dimensions of ``S``."""
    return tuple(range(2, field.ndim))
