"""Solving a small geodesic contour in a crop of a large image, so that time follows the object."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_numpy
from ..._equation.models import GAC
from ..._equation.stencils import gaussian_blur, gradient
from ..._evolution.band.boxes import Box, bounding_box, box_pixels, hull, whole_box, within
from ..result import Callback, Segmentation, converting
from ..task import Task
from .constants import SPEEDUPS

Solve = Callable[[Task, Callback | None], Segmentation[Tensor]]


def solve_in_crop(
    solve: Solve, task: Task, callback: Callback | None
) -> Segmentation[Tensor] | None:
    """``solve`` of a task, or None if it suits no crop, or no small one holds the contour."""
    if not _suits_a_crop(task):
        return None
    assert task.starts is not None
    crops, shape, margin = _Crops(task), task.starts[0].shape, SPEEDUPS.crop_margin
    box = hull([bounding_box(to_numpy(task.starts[0]))], shape, margin)
    while box_pixels(box) <= SPEEDUPS.max_crop_share * shape.numel():
        cropped, paste = crops.task_in(box), partial(_pasted, box, shape)
        result = solve(cropped, None)
        if _stays_within(to_numpy(result.mask)[0], box, shape):
            if callback is not None:  # it is shown one evolution, and none that was given up
                result = solve(cropped, converting(callback, paste))
            return paste(result)
        margin += SPEEDUPS.crop_margin
        box = hull([box], shape, margin)
    return None


def _suits_a_crop(task: Task) -> bool:
    """Whether it is a GAC that runs to rest, from a mask in one large image on the CPU."""
    model, images, numerics = task.model, task.images, task.numerics
    return (
        isinstance(model, GAC)
        and (model.sigma <= SPEEDUPS.max_crop_sigma or "edge" in task.maps)
        and numerics["scheme"] != "paper"
        and numerics["regularizer"] == "rd"
        and task.may_skip
        and task.starts is not None
        and task.starts[0].dtype == torch.bool
        and len(images) == 1
        and task.device.type == "cpu"
        and images[0, 0].numel() >= SPEEDUPS.crop_above_pixels
    )


def _stays_within(mask: np.ndarray, box: Box, shape: torch.Size) -> bool:
    """Whether a crop's mask keeps clear of the borders at which the image goes on."""
    ends = zip(box, bounding_box(mask), strict=True)
    held = tuple(slice(at.start + x.start, at.start + x.stop) for at, x in ends)
    clearance = hull([held], shape, SPEEDUPS.crop_margin // 2)
    return not mask.any() or hull([box, clearance], shape) == box


def _pasted(box: Box, shape: torch.Size, result: Segmentation[Tensor]) -> Segmentation[Tensor]:
    """A crop's result on the whole image's grid."""
    mask = torch.from_numpy(np.zeros((1, *shape), bool))
    phi = torch.from_numpy(np.full((1, *shape), -1, np.float32))
    mask[:, *box], phi[:, *box] = result.mask, result.phi
    return replace(result, mask=mask, phi=phi)


class _Crops:
    """Crops of one task. Each gets the whole image's g, whose threshold follows the mean slope."""

    def __init__(self, task: Task) -> None:
        self.task, self.pixels = task, to_numpy(task.images)[0]
        self.known = None if task.valid is None else to_numpy(task.valid)[0, 0]
        self.model: Any = task.model

    @cached_property
    def _whole(self) -> tuple[int, float]:
        """The pixels and the mean slope of all the region of interest."""
        box = whole_box(self.pixels.shape[1:]) if self.known is None else bounding_box(self.known)
        return box_pixels(box), self._slope_in(box)

    def _slope_in(self, box: Box) -> float:
        slopes = _slopes(self.pixels, self.known, box, self.model.sigma, self.task.spacing)
        if len(slopes) and not self.task.as_is:  # a hot pixel would outweigh all the others
            slopes = slopes.clip(max=np.quantile(slopes, 0.995))
        return float(slopes.mean()) if len(slopes) else 0.0

    def _model_in(self, box: Box) -> GAC:
        (pixels, overall), near = self._whole, self._slope_in(box)
        share = min(box_pixels(box) / pixels, 1.0)
        ratio = share + (1 - share) * overall / near if near > 0 else 1.0
        return replace(self.model, threshold=self.model.threshold * ratio)

    def task_in(self, box: Box) -> Task:
        task = self.task
        assert task.starts is not None
        return task._replace(
            images=task.images[:, :, *box].contiguous(),
            valid=None if task.valid is None else task.valid[:, :, *box],
            starts=[task.starts[0][box]],
            model=self.model if "edge" in task.maps else self._model_in(box),
            maps={name: within(x, box).contiguous() for name, x in task.maps.items()},
        )


def _slopes(
    pixels: np.ndarray, known: np.ndarray | None, box: Box, sigma: float, spacing: tuple[float, ...]
) -> np.ndarray:
    """|∇(G∗I)| in a box, at fixed random places."""
    sigmas = [sigma / h for h in spacing]
    radii = [math.ceil(3 * x) + 1 for x in sigmas]
    impulse = torch.zeros(1, 1, *(2 * r + 1 for r in radii), dtype=torch.float64, device="cpu")
    impulse[0, 0, *radii] = 1
    weights = torch.cat(gradient(gaussian_blur(impulse, sigmas), spacing)).flatten(1).numpy()

    random = np.random.default_rng(0)
    centres = np.stack([random.integers(x.start, x.stop, SPEEDUPS.slope_probes) for x in box])
    centres = centres if known is None else centres[:, known[*centres]]
    places = [
        (np.add.outer(centre, offset - r)).clip(0, size - 1)
        for centre, offset, r, size in zip(
            centres,
            np.indices(impulse.shape[2:], sparse=True),
            radii,
            pixels.shape[1:],
            strict=True,
        )
    ]
    patches = pixels[:, *places].reshape(len(pixels), -1, weights.shape[1])
    with np.errstate(invalid="ignore"):  # a patch may reach NaN or infinite pixels
        slopes = np.sqrt(np.square(np.einsum("cnp,ap->can", patches, weights)).sum((0, 1)))
    return slopes[np.isfinite(slopes)]
