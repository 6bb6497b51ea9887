"""Overlays and animations, drawn without matplotlib."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._files import atomic
from .labels.colours import DISTINCT


def middle(array: np.ndarray, ndim: int) -> np.ndarray:
    """An image itself, or a volume's middle slice. The last ``ndim`` axes are spatial."""
    return array if ndim == 2 else array[..., array.shape[-3] // 2, :, :]


def overlay(pixels: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A ``(C, H, W)`` image as 8-bit RGB, with the outline of each label of any layer."""
    from skimage.segmentation import find_boundaries

    shown = pixels.astype(np.float64)
    shown = shown if len(shown) == 3 else shown.mean(0, keepdims=True).repeat(3, 0)
    known = shown[np.isfinite(shown)]
    low, high = np.percentile(known, (0.1, 99.9)) if known.size else (0, 1)  # past hot pixels
    shown = np.nan_to_num((shown - low) / (high - low or 1)).clip(0, 1)
    picture = np.moveaxis(255 * shown, 0, -1)
    for layer in labels.astype(np.int32).reshape(-1, *pixels.shape[1:]):
        outline = find_boundaries(layer, mode="inner")
        picture[outline] = DISTINCT[(layer[outline] - 1) % len(DISTINCT)]
    return picture.round().astype(np.uint8)


def write_frames(path: Path, frames: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
    """One (image, labels) pair as a still picture, or several as a GIF."""
    from PIL import Image

    first, *rest = (Image.fromarray(overlay(*frame)) for frame in frames)
    with atomic(path) as draft:
        if rest:
            first.save(draft, save_all=True, append_images=rest, duration=80, loop=0)
        else:
            first.save(draft)
