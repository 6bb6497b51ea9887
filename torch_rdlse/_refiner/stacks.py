"""``Refine.instances`` for a detector's objects, each refined in a window around itself.

An object's mask is on a grid of its own, which covers the image or a box. Only its window is
brought onto the image's grid, and windows of one size make a batch.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _checks
from .._arrays import to_numpy, uploaded
from .constants import REFINER
from .grids import interpolated, places_of
from .sharing import Box, widened

RefineWindows = Callable[[Tensor, list[Box]], Tensor]  # from (n, 1, *s) logits in these windows


class Stack(NamedTuple):
    """N objects. They may overlap."""

    values: Tensor  # (N, 1, *S'), as floats
    are_logits: bool  # or else probabilities
    boxes: np.ndarray | None  # (N, 2, len(S)): the corners between which each one's grid lies
    shape: tuple[int, ...]  # S
    align_corners: bool

    @staticmethod
    def of(
        objects: Tensor, boxes: Tensor | None, shape: tuple[int, ...], align_corners: bool
    ) -> "Stack":
        values = objects.to(_checks.working_dtype(objects))
        low, high = torch.stack(values.aminmax()).tolist() if values.numel() else (0, 0)
        if not high < math.inf:
            raise ValueError("objects has NaN or +inf; look for a diverged network.")
        are_logits = low < 0 or high > 1
        if are_logits and not objects.is_floating_point():
            raise ValueError("A stack of integer masks must hold 0 and 1 alone; pass objects > 0.")
        values = values.clamp(min=REFINER.min_logit) if low < REFINER.min_logit else values
        if boxes is None:
            return Stack(values, are_logits, None, shape, align_corners)
        # Beyond its box there is no object.
        values = F.pad(values, [1, 1] * len(shape), value=min(low, -high) if are_logits else 0.0)
        return Stack(values, are_logits, _corners(boxes, len(values), len(shape)), shape, False)

    @property
    def threshold(self) -> float:
        return 0.0 if self.are_logits else 0.5

    def places(self, k: int) -> list[np.ndarray]:
        """Where the image's pixels lie on an object's grid, along each axis."""
        sizes = zip(self.shape, self.values.shape[2:], strict=True)
        if self.boxes is None:
            return [places_of(size, own, self.align_corners) for size, own in sizes]
        return [
            ((np.arange(size) + 0.5 - first) * (own - 2) / max(end - first, 1e-3) + 0.5).clip(
                0, own - 1
            )
            for (size, own), first, end in zip(sizes, *self.boxes[k], strict=True)
        ]

    def within(self, k: int, box: Box) -> Tensor:
        """An object's ``(1, 1, *s)`` values in a box of the image."""
        field, places = self.values[k, None], []
        for dim, (along, part) in enumerate(zip(self.places(k), box, strict=True), 2):
            first, last = math.floor(along[part.start]), math.ceil(along[part.stop - 1])
            field = field.narrow(dim, first, last + 1 - first)
            places.append(uploaded((along[part] - first).astype(np.float32), field.device))
        return interpolated(field, places)

    def reaches(self, spacing: tuple[float, ...]) -> dict[int, Box]:
        """For each object that is not empty, the box within which it may change."""
        inside, axes, boxes = self.values[:, 0] > self.threshold, range(len(self.shape)), {}
        shadows = [
            to_numpy(inside.any([1 + other for other in axes if other != axis])) for axis in axes
        ]
        for k in np.flatnonzero(shadows[0].any(1)).tolist():
            box, margins = [], []
            for shadow, places, h in zip(shadows, self.places(k), spacing, strict=True):
                first, last = np.flatnonzero(shadow[k])[[0, -1]]
                ends = np.searchsorted(places, [first - 0.5, last + 0.5, first + 0.5]).tolist()
                box.append(slice(*ends[:2]))
                stride = ends[2] - ends[0]
                margins.append(
                    max(round(REFINER.object_margin / h), REFINER.object_strides * stride)
                )
            reach = widened(tuple(box), margins, self.shape)
            if all(part.start < part.stop for part in reach):
                boxes[k] = reach
        return boxes


def _corners(boxes: Tensor, count: int, ndim: int) -> np.ndarray:
    corners = to_numpy(boxes).astype(float)
    order = "(x0, y0, x1, y1)" if ndim == 2 else "(x0, y0, z0, x1, y1, z1)"
    if corners.shape != (count, 2 * ndim):
        raise ValueError(
            f"boxes has shape {corners.shape}; give {order} for each of {count} objects."
        )
    corners = corners.reshape(count, 2, ndim)[..., ::-1]
    if not (np.isfinite(corners).all() and (corners[:, 0] <= corners[:, 1]).all()):
        raise ValueError(f"A box ends before it begins, or is not finite; give {order} in pixels.")
    return corners


def _window(reach: Box, shape: tuple[int, ...], spacing: tuple[float, ...]) -> Box:
    """A box with some context, and of one of few sizes."""
    window = []
    for part, size, h in zip(reach, shape, spacing, strict=True):
        needed = part.stop - part.start + 2 * round(REFINER.object_context / h)
        step = 2 ** max(needed.bit_length() - 2, 0)
        length = min(-(-needed // step) * step, size)
        first = min(max((part.start + part.stop - length) // 2, 0), size - length)
        window.append(slice(first, first + length))
    return tuple(window)


def refined_objects(
    stack: Stack, refine: RefineWindows, spacing: tuple[float, ...]
) -> Iterator[tuple[int, Box, Tensor]]:
    """Each object's number, a box, and its logits there. One that would vanish stays as it was."""
    reaches = stack.reaches(spacing)
    groups: dict[tuple[int, ...], list[int]] = {}
    windows = {k: _window(reach, stack.shape, spacing) for k, reach in reaches.items()}
    for k, window in windows.items():
        groups.setdefault(tuple(x.stop - x.start for x in window), []).append(k)
    for sizes, members in groups.items():
        count = max(REFINER.window_pixels // math.prod(sizes), 1)
        for some in (members[first : first + count] for first in range(0, len(members), count)):
            logits = torch.cat([stack.within(k, windows[k]) for k in some])
            if not stack.are_logits:
                logits = logits.logit(1e-3).clamp(-REFINER.object_logit, REFINER.object_logit)
            pairs = torch.cat([logits, refine(logits, [windows[k] for k in some])], 1)
            for k, pair in zip(some, pairs, strict=True):
                sides = zip(reaches[k], windows[k], strict=True)
                before, after = pair[
                    :, *(slice(x.start - w.start, x.stop - w.start) for x, w in sides)
                ]
                yield k, reaches[k], torch.where(after.max() > 0, after, before)


def as_stack(stack: Stack, found: Iterator[tuple[int, Box, Tensor]], dtype: torch.dtype) -> Tensor:
    """``(N, 1, *S)``: logits, probabilities or masks, as they came."""
    whole = tuple(slice(0, size) for size in stack.shape)
    result = stack.values.new_empty((len(stack.values), 1, *stack.shape), dtype=dtype)
    for k, plane in enumerate(result):
        values = stack.within(k, whole)[0]
        plane.copy_(values if dtype.is_floating_point else values > 0.5)
    for k, box, logits in found:
        values = logits if stack.are_logits else logits.sigmoid()
        result[k, 0][box] = values if dtype.is_floating_point else logits > 0
    return result


def as_labels(stack: Stack, found: Iterator[tuple[int, Box, Tensor]]) -> Tensor:
    """``(1, *S)``, with k + 1 where object k has the highest logit, and that is positive."""
    best = stack.values.new_zeros(stack.shape)
    labels = torch.zeros_like(best, dtype=torch.int64)
    for k, box, logits in found:
        labels[box].masked_fill_(logits > best[box], k + 1)
        best[box].clamp_(min=logits)
    return labels[None]
