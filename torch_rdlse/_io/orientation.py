"""Whether a second array was drawn on a photograph as it is shown, or as it is stored."""

import dataclasses
import warnings

import numpy as np
import torch
import torch.nn.functional as F

from .formats.tags import ORIENTATION, inverse, upright
from .picture import Picture

READINGS = ("shown", "stored")
_SIDE = 128  # of the grid on which outlines are compared with the image's edges
_CLEARLY = 1.25  # the ratio of two fits that decides; chosen on validation splits


def _small(planes: np.ndarray) -> np.ndarray:
    """``(C, H, W)`` on the common grid, a little blurred."""
    from scipy.ndimage import gaussian_filter

    values = torch.from_numpy(np.ascontiguousarray(planes, np.float32)).nan_to_num(0, 0, 0)
    return gaussian_filter(F.adaptive_avg_pool2d(values, _SIDE).numpy(), (0, 1, 1))


def _outlines(values: np.ndarray, labels: bool) -> np.ndarray:
    from skimage.segmentation import find_boundaries

    if not labels:
        middle = 0 if values.min() < 0 else values.max() / 2
        values = values > middle if len(values) == 1 else values.argmax(0)[None]
    return _small(np.any([find_boundaries(x) for x in values], 0)[None])[0]


def _fits(found: Picture, image: Picture, turn: int, labels: bool) -> list[float]:
    """The mean strength of the image's edges along the outlines, as they are and turned.

    One that is below their mean over the image counts as that.
    """
    edges = np.square(np.gradient(_small(image.pixels), axis=(1, 2))).sum((0, 1)) ** 0.5
    outlines = _outlines(found.pixels, labels)
    least = edges.mean() * outlines.sum()
    return [float(max((x * edges).sum(), least)) for x in (outlines, upright(outlines, turn))]


def _in_proportion(own: tuple[int, ...], full: tuple[int, ...]) -> bool:
    return abs(own[-2] * full[-1] - own[-1] * full[-2]) < max(full[-2:])


def _needs_turn(
    found: Picture, image: Picture, turn: int, labels: bool, outlined: bool
) -> tuple[bool, str] | None:
    """With the reason; or None if that cannot be told."""
    turned = upright(found.pixels, turn)
    fitting = [_in_proportion(x.shape, image.shape) for x in (found.pixels, turned)]
    if fitting[0] != fitting[1]:
        return fitting[1], "its shape"
    if np.array_equal(turned, found.pixels):
        return False, "its symmetry"
    if not outlined or found.pixels.ndim != 3 or image.pixels.ndim != 3:
        return None
    fits = _fits(found, image, turn, labels)
    return (fits[1] > fits[0], "the image's edges") if max(fits) > _CLEARLY * min(fits) else None


def _turned(found: Picture, turn: int) -> Picture:
    """Its table remembers the turn, since annotations are written as they came."""
    table = found.table
    table = table and dataclasses.replace(table, fields=table.fields | {"turn": turn})
    pixels = upright(found.pixels, turn)
    return Picture(pixels, interval=found.interval, colours=found.colours, table=table)


def turned_like(
    found: Picture, image: Picture, match: str | None, *, labels: bool, outlined: bool
) -> tuple[Picture, str]:
    """By their tags for orientation; or if only the image has one, by what fits. With the words.

    ``outlined`` says that it should follow the image's edges.
    """
    own, other = ((x.tags or {}).get(ORIENTATION) for x in (found, image))
    if own is not None:
        if own != (other or 1):
            found = _turned(_turned(found, own), inverse(other or 1))
        return found, ""
    # A photograph was turned as it was read, and a TIFF was not.
    turn, readings = image.turn, READINGS
    if turn == 1:
        turn, readings = inverse(other or 1), READINGS[::-1]
    if turn == 1 or (found.origin is not None and image.origin is not None):
        return found, ""
    if match in readings:
        choice = match == readings[1], "your choice"
    elif not (choice := _needs_turn(found, image, turn, labels, outlined)):  # type: ignore[assignment]
        warnings.warn(
            f"The image has a rotation in its EXIF, and this is taken to lie on it as it is "
            f"{readings[0]}. If it was made on the image as {readings[1]}, pass --match "
            f"{readings[1]}.",
            stacklevel=2,
        )
        choice = False, "default"
    words = f", on the rotated image as {readings[choice[0]]} (by {choice[1]})"
    return _turned(found, turn) if choice[0] else found, words
