"""Finding the pixels of an image that show no scene: padding, burnt-in marks and hot pixels."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._arrays import to_numpy
from ..._imaging.outliers import find_specks
from ..._imaging.sampling import subsample
from .constants import PREPROCESSING
from .statistics import image_statistics, noise_level


class MaskedImage(NamedTuple):
    """One image without its artefacts."""

    image: Tensor  # (1, C, *S); where it shows no scene, it repeats the nearest pixel that does
    valid: Tensor | None  # (1, 1, *S), true where to work; None is everywhere


def joint_valid(images: list[MaskedImage], device: torch.device) -> Tensor | None:
    """Where to work in a batch of images."""
    if all(x.valid is None for x in images):
        return None
    everywhere = torch.ones_like(images[0].image[:, :1], dtype=torch.bool)
    return torch.cat([everywhere if x.valid is None else x.valid for x in images]).to(device)


def remove_artefacts(
    images: Tensor, valid: Tensor | None, spacing: tuple[float, ...], *, as_is: bool
) -> list[MaskedImage]:
    """Each image of a ``(B, C, *S)`` batch. One without artefacts is not copied.

    Taken ``as_is``, an image has none but the pixels that are not ``valid``.
    """
    return [
        _cleaned(image[None], None if valid is None else valid[index, None], spacing, as_is)
        for index, image in enumerate(images)
    ]


def _cleaned(
    image: Tensor, valid: Tensor | None, spacing: tuple[float, ...], as_is: bool
) -> MaskedImage:
    pixels = original = to_numpy(image)[0]
    known = np.ones(pixels.shape[1:], bool) if valid is None else to_numpy(valid)[0, 0]
    if not known.any():
        return MaskedImage(torch.zeros_like(image, dtype=torch.float32), valid)
    pixels = _fill(pixels, known)
    if pixels.dtype != bool and not as_is:
        pixels = _fill(pixels, ~find_specks(_tensor(pixels)))
        for find in (_padding, _marks):
            if (faulty := find(pixels, known, spacing)) is not None:
                known = known & ~faulty
                pixels = _fill(pixels, known)
    if pixels is original:
        return MaskedImage(image, None)
    valid = None if known.all() else torch.tensor(known, device=image.device)[None, None]
    return MaskedImage(torch.tensor(pixels, device=image.device)[None], valid)


def _fill(pixels: np.ndarray, known: np.ndarray) -> np.ndarray:
    from scipy.ndimage import distance_transform_edt

    if known.all():
        return pixels
    nearest = distance_transform_edt(~known, return_distances=False, return_indices=True)
    return pixels[(slice(None), *nearest)]


def _tensor(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.require(array, np.result_type(array, np.float32), ["C", "W"]))[None]


def _has_objects(pixels: np.ndarray, rest: np.ndarray, spacing: tuple[float, ...]) -> bool:
    """Whether the rest has something to find, and noise, which a drawing has not."""
    image, valid = _tensor(_fill(pixels, rest)), torch.from_numpy(rest)[None, None]
    return noise_level(image, valid) > 0 and image_statistics(image, valid, spacing).two_phases


def _padding(
    pixels: np.ndarray, known: np.ndarray, spacing: tuple[float, ...]
) -> np.ndarray | None:
    """One colour from the corners up to a convex field of view, where it ends abruptly."""
    from scipy import ndimage

    ends: Any = np.ix_(*[[0, -1]] * known.ndim)
    colours, counts = np.unique(
        pixels[:, *ends].reshape(len(pixels), -1), axis=1, return_counts=True
    )
    if counts.max() < 2:
        return None
    colour = colours[:, counts.argmax()].reshape(-1, *[1] * known.ndim)
    same = (pixels == colour).all(0)
    # Chance pixels of that colour in the scene are not part of it.
    flat = ndimage.minimum_filter(same, 3, mode="nearest")
    if not flat[ends].any():
        return None
    padding = ndimage.maximum_filter(flat, 3, mode="nearest")
    view = ~padding & known
    # A dark ground of few levels has flat patches too, but as many pixels of that level between.
    if not view.any() or same[view].mean() > 0.05 or not _convex(~padding):
        return None

    inner = pixels[:, view & ~ndimage.maximum_filter(padding, 3)].astype(np.float32)
    rim = pixels[:, view & ndimage.maximum_filter(padding, 3)].astype(np.float32)
    if not (inner.size and rim.size and np.ptp(inner, axis=1).any()):
        return None  # a plain object on a plain ground
    jump, depth = (np.median(np.abs(x - colour.reshape(-1, 1)).max(0)) for x in (rim, inner))
    if jump < 0.25 * depth:
        return None  # an object that fades into a plain ground
    box = ndimage.find_objects(view.view(np.uint8))[0]
    spans = any(
        part.stop - part.start >= PREPROCESSING.view_span * n
        for part, n in zip(box, view.shape, strict=True)
        if n > 8
    )
    boxed = not padding[box].any()
    if spans and (boxed or noise_level(_tensor(pixels), torch.from_numpy(view)[None, None]) > 0):
        return padding
    far = jump > 2 * np.ptp(inner, axis=1).max()
    return padding if (boxed or far) and _has_objects(pixels, view, spacing) else None


def _convex(mask: np.ndarray) -> bool:
    """Whether little is gained by filling each line between its first and last pixel."""
    for axis in range(mask.ndim):
        since = np.maximum.accumulate(mask, axis)
        until = np.flip(np.maximum.accumulate(np.flip(mask, axis), axis), axis)
        if np.count_nonzero(since & until) > 1.03 * np.count_nonzero(mask):
            return False
    return True


def _marks(pixels: np.ndarray, known: np.ndarray, spacing: tuple[float, ...]) -> np.ndarray | None:
    """Saturated patches with no slope around them: bars, lettering, or any far off the scale."""
    from scipy import ndimage

    axes = tuple(range(1, pixels.ndim))
    low, high = pixels.min(axes, keepdims=True), pixels.max(axes, keepdims=True)
    marks, fewest = np.zeros_like(known), PREPROCESSING.mark_pixels
    for extreme in (high, low):
        saturated = ((pixels == low) | (pixels == high)).all(0) & (pixels == extreme).any(0) & known
        if not fewest <= np.count_nonzero(saturated) <= 0.25 * np.count_nonzero(known):
            continue
        rest = pixels[:, known & ~saturated].astype(np.float64)
        colour = np.median(pixels[:, saturated], 1)[:, None]
        distances = np.abs(rest - colour).max(0)
        levels = np.unique(subsample(distances, PREPROCESSING.level_samples, odd=False))
        step = np.diff(levels).min(initial=np.ptp(levels))  # of the quantisation, which is no gap
        apart = (distances.min() - step) / max(np.ptp(distances), 1e-30)
        labels, _ = ndimage.label(saturated, np.ones((3,) * known.ndim))
        sizes = np.bincount(labels[saturated])
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            if apart < 0.1 and sizes[label] < fewest:
                continue
            around = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in box)
            patch, sides = labels[around] == label, [part.stop - part.start for part in box[-2:]]
            bar = (labels[box] == label).all() and max(sides) >= 3 * min(sides)
            if apart > 2 or (
                apart >= 0.1 and (bar or not ndimage.binary_erosion(patch, iterations=2).any())
            ):
                marks[around] |= patch
            elif bar:  # the scene may be saturated too, so look at what lies next to it
                beside = np.abs(pixels[:, *around][:, ~patch] - colour).max(0)
                marks[around] |= patch & (np.median(beside) > 0.25 * distances.max())
    return marks if marks.any() and _has_objects(pixels, known & ~marks, spacing) else None
