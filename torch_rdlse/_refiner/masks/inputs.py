"""Reading a label map, and checking that it goes with its image."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _checks
from ..._arrays import uploaded
from ..._imaging.inputs import read_image, read_valid


def read_grid(
    labels: np.ndarray,
    image: Any,
    shape: Sequence[int] | None,
    channel_axis: int | str | None,
    roi: Any,
    device: torch.device,
) -> tuple[tuple[int, ...], Tensor | None, Tensor | None]:
    """The result's shape; and on the device, the image and where to work, if there are any."""
    pixels = None if image is None else read_image(image, channel_axis)[None]
    full = _result_shape(labels.shape, None if pixels is None else tuple(pixels.shape[2:]), shape)
    _check_memory(full, labels)
    if pixels is not None and pixels.dtype == torch.float64 and device.type != "cpu":
        pixels = pixels.float()  # the work is in float32, and MPS has no other
    blank = torch.zeros((), dtype=torch.bool, device="cpu").expand(1, 1, *full)
    valid = read_valid(blank if pixels is None else pixels, roi)
    pixels, valid = (x if x is None else uploaded(x, device) for x in (pixels, valid))
    return full, pixels, valid


def _check_memory(shape: tuple[int, ...], labels: np.ndarray) -> None:
    import psutil

    needed = math.prod(shape) * (2 * labels.itemsize + 4)  # the labels before and after, and φ
    if needed > (total := psutil.virtual_memory().total + psutil.swap_memory().total):
        raise ValueError(
            f"A result of shape {shape} needs {needed / 1e9:,.0f} GB, and this machine has "
            f"{total / 1e9:,.0f} GB; give a smaller shape, or refine it in parts."
        )


def _result_shape(
    own: tuple[int, ...], image: tuple[int, ...] | None, shape: Sequence[int] | None
) -> tuple[int, ...]:
    """From the labels' ``own`` shape, the image's, and the one that was asked for."""
    if shape is not None:
        if np.ndim(shape) != 1:
            raise ValueError(f"shape must have a size for each axis, like {own}; got {shape!r}.")
        for size in shape:
            _checks.count("Each size in shape", size, minimum=1)
        shape = tuple(map(int, shape))
        if image not in (None, shape):
            raise ValueError(f"shape is {shape} and the image {image}; with an image, drop shape.")
    name, full = ("the image", image) if image else ("shape", shape or own)
    both = f"labels has shape {own} and {name} {full}"
    if len(own) != len(full):
        advice = " If the image has channels, name their axis with channel_axis." if image else ""
        raise ValueError(f"{both}; they need the same number of axes.{advice}")
    factors, turned = np.divide(full, own), np.divide(full, own[::-1])
    swapped = turned.min() >= 1 and np.ptp(np.log(turned)) < 0.05 < np.ptp(np.log(factors)) / 3
    hint = "The axes seem to be in reverse order; if so, pass labels.T."
    if factors.min() < 1:
        advice = hint if swapped else "Crop any padding off the labels, or give a finer grid."
        raise ValueError(f"{both}, so the labels are larger on axis {factors.argmin()}. {advice}")
    if swapped and image:
        warnings.warn(f"{both}, and the labels are stretched to fit. {hint}", stacklevel=5)
    return full
