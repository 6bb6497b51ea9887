"""Reading what users pass: images, regions of interest, label images, points and strokes."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_tensor, is_pillow, pillow_pixels, to_numpy
from .._margins import one_hot
from .._runtime.mode import mode_of

_MAX_FRACTIONS = 256  # distinct values that are not whole; more are no labels


def read_pixels(name: str, image: Any) -> Tensor:
    """An array as a tensor, with NaN for the masked pixels of a ``numpy.ma`` array."""
    if isinstance(image, list | tuple) and image and all(map(is_pillow, image)):
        image = np.stack(np.broadcast_arrays(*map(pillow_pixels, image)))
    elif isinstance(image, list | tuple) and any(map(np.ma.is_masked, image)):
        image = np.ma.stack(image)
    if np.ma.is_masked(image):
        image = image.astype(np.result_type(image, np.float32)).filled(np.nan)
    return as_tensor(name, image)


def read_image(image: Any, channel_axis: int | str | None) -> Tensor:
    """One image as ``(C, *S)``."""
    if is_pillow(image):
        return as_tensor("image", pillow_pixels(image))
    return _channels_first(read_pixels("image", image), channel_axis)


def _channels_first(image: Tensor, channel_axis: int | str | None) -> Tensor:
    shape = tuple(image.shape)
    if channel_axis is None and len(shape) == 3 and min(shape[0], shape[-1]) <= 4:
        raise ValueError(
            f"An image of shape {shape} may have channels or be a thin volume. Pass "
            f'channel_axis={-1 if shape[-1] <= 4 else 0}, or channel_axis="none" for a volume.'
        )
    if channel_axis is None or channel_axis == "none":
        image = image[None]
    elif not isinstance(channel_axis, str) and -len(shape) <= channel_axis < len(shape):
        image = image.movedim(int(channel_axis), 0)
    else:
        raise ValueError(f"channel_axis={channel_axis!r} is no axis of an image of shape {shape}.")
    if image.ndim not in (3, 4) or 0 in shape:
        raise ValueError(
            f"image has shape {shape}; it needs 2 or 3 non-empty spatial axes. Name any other axis "
            "with channel_axis, or use segment_batch for (B, C, *S)."
        )
    return image


def read_valid(images: Tensor, roi: Any) -> Tensor | None:
    """``(B, 1, *S)``: within ``roi``, and not NaN. None is everywhere."""
    valid, shape = None, tuple(images.shape[2:])
    if roi is not None:
        region = as_tensor("roi", np.ma.filled(roi, 0) if np.ma.is_masked(roi) else roi)
        leading = tuple(region.shape[: -len(shape)])
        fits = leading in ((), (1,), (1, 1), (len(images),), (len(images), 1))
        if region.shape[-len(shape) :] != shape or not fits:
            raise ValueError(
                f"roi has shape {tuple(region.shape)}; give a mask of the image's shape, {shape}."
            )
        valid = (region.float() > 0).reshape(-1, 1, *shape).to(images.device)
        valid = valid.expand(len(images), 1, *shape)
    if images.is_floating_point() and not images.sum().isfinite():
        known = ~images.isnan().any(1, keepdim=True)
        valid = known if valid is None else valid & known
        if count := int((images.isinf() & valid).sum()):
            raise ValueError(
                f"image has {count} infinite values; replace them, or set them to NaN to leave "
                "them out."
            )
    return valid


def windowed(images: Tensor, window: Any) -> Tensor:
    """A copy, clipped to ``(low, high)``. NaN stays."""
    ends = window.tolist() if hasattr(window, "tolist") else window
    are_numbers = isinstance(ends, Sequence) and all(isinstance(x, Real) for x in ends)
    if not (are_numbers and len(ends) == 2 and ends[0] < ends[1]):
        raise ValueError(f"intensity_window must be (low, high), with low < high; got {window!r}.")
    clipped = (images if images.dtype == torch.float64 else images.float()).clamp(*ends)
    if not ((clipped > ends[0]).any() and (clipped < ends[1]).any()):
        raise ValueError(
            f"The image lies wholly to one side of intensity_window={tuple(ends)}; give it in the "
            "image's own units."
        )
    return clipped


def read_label_map(labels: Any, axes: tuple[int, ...], wanted: str) -> np.ndarray:
    """Labels of any values. ``wanted`` says what has one of these numbers of ``axes``."""
    if is_pillow(labels):
        plain = len(labels.getbands()) == 1
        bands = np.asarray(labels)[None] if plain else pillow_pixels(labels, labels=True)
        if len(bands) > 1:
            raise ValueError(
                f"labels is a colour picture ({labels.mode}); give each colour a number, for "
                "instance with labels.convert('RGB').quantize()."
            )
        labels = bands[0]
    if np.ma.is_masked(labels):
        raise ValueError("labels has masked pixels; fill them, and leave them out with roi.")
    values = to_numpy(labels)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"labels must be an array of Booleans or numbers; got {values.dtype}.")
    if values.ndim not in axes or values.size == 0:
        raise ValueError(
            f"labels has shape {values.shape}; give {wanted}, with no axis for a batch "
            "or for classes, and no empty one."
        )
    if values.dtype.kind == "f":
        if not np.isfinite(values).all():
            raise ValueError("labels has NaN or infinite values; give those pixels a label.")
        if len(np.unique(values[values % 1 != 0])) > _MAX_FRACTIONS:
            raise ValueError(
                "labels seems to hold probabilities or logits. Pass logits to "
                "Refine.pretrained(), which makes more of them, or threshold them."
            )
    return values


def read_label_image(name: str, labels: Any, images: Tensor) -> Tensor:
    """Whole numbers from 0 on the grid of ``(1, C, *S)`` images."""
    values, shape = as_tensor(name, labels), tuple(images.shape[2:])
    if tuple(values.shape) != shape:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)} and the image {shape}; they must be the same. "
            "If the image has channels, name their axis with channel_axis."
        )
    whole = values.long()
    if (
        values.is_floating_point() and not torch.equal(whole.to(values), values)
    ) or whole.min() < 0:
        raise ValueError(f"{name} must hold whole numbers: 0 for none, and labels from 1.")
    return whole.to(images.device)


def read_points(points: Tensor, shape: tuple[int, ...], *, rounded: bool) -> list[list[float]]:
    """Seeds as coordinates in array order, between the outermost pixels' centres.

    Those that are to be ``rounded`` to a pixel may lie anywhere in it.
    """
    listed = points.reshape(-1, len(shape)).tolist()
    for point in listed:
        axes = zip(point, shape, strict=True)
        if not all(-0.5 <= x < n - 0.5 if rounded else 0 <= x <= n - 1 for x, n in axes):
            raise ValueError(
                f"The seed {tuple(point)} lies outside the image of shape {shape}; "
                "give seeds in array order, (row, column)."
            )
    return listed


class Strokes(NamedTuple):
    labels: Tensor  # (K,), rising
    masks: Tensor  # (B, K, *S)


def read_strokes(
    scribbles: Tensor, *, unmarked: int, classes: int | None = None, valid: Tensor | None = None
) -> Strokes:
    """A mask for each label of ``(B, *S)`` integers.

    The labels are all below ``classes``, or else those that have a stroke on a ``valid`` pixel.
    """
    scribbles = scribbles[:, None]
    marked = scribbles != unmarked
    if classes is None:
        labels = scribbles[marked if valid is None else marked & valid].unique()
        return Strokes(labels, one_hot(scribbles, labels))
    labels = torch.arange(classes, device=scribbles.device)
    masks = one_hot(scribbles, labels) & marked
    if mode_of(scribbles).readable and masks.count_nonzero() != marked.count_nonzero():
        stray = int(scribbles[marked & ~masks.any(1, keepdim=True)][0])
        raise ValueError(
            f"scribbles holds {stray}, which is neither a class below {classes} nor "
            f"ignore_index={unmarked}; pass the value of unmarked pixels as ignore_index."
        )
    return Strokes(labels, masks)
