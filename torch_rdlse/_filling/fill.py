"""The entry point."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._arrays import Array, to_numpy
from .._imaging.inputs import read_label_map, read_pixels
from .._labels import label_values
from .._shapes.segmentation import Segmentation
from .advection import Advection
from .axes import filled
from .drawn import Drawn, drawn_slices


@torch.no_grad()
def fill_slices(
    labels: Array,
    image: Any = None,
    *,
    axis: int | None = None,
    slices: Iterable[int] | Mapping[int, Iterable[int]] | None = None,
    extend: int | bool = 0,
    spacing: _checks.Spacing = None,
    channel_axis: int | str | None = None,
    backend: str = "auto",
) -> Segmentation[Array]:
    """Complete a volume, or a video, from some labelled slices.

    Each label's level set is carried from a drawn slice to the next one and back, with the image's
    optical flow as the evolution's velocity, and the two are blended. A part with no counterpart
    narrows and ends on the way. Drawn slices never change, so each must hold all of its labels.
    The work is done on the host.

    Args:
        labels: ``(D, H, W)`` or ``(T, H, W)``; or ``(T, D, H, W)``, which is filled in time.
            Booleans or labels of any values, with 0 for the background and on all other slices.
        image: On the same grid, with one more axis if it has channels. Without it, the shapes are
            interpolated alone.
        axis: The axis along which the slices were drawn. By default it is found; so are slices
            along several axes, if each is one voxel thick.
        slices: Indices of drawn slices, or a dictionary from axes to them. Slices with labels count
            anyway, so name those that are empty on purpose, where an object has ended.
        extend: Carry the labels on for so many slices beyond the first and the last drawn one;
            True goes to the ends. Nothing there tells when an object ends.
        spacing: The pixel size along each axis. Only the ratios matter.
        channel_axis: The image's axis of channels, if its shape leaves that open.
        backend: As for :class:`RDLSE`.

    Returns:
        A :class:`Segmentation`, whose ``mask`` has the shape, dtype and values of ``labels``.
        Tensors give tensors on their device. ``notice`` says if there was nothing to fill, or a
        label is missing from a drawn slice between two that have it.

    Raises:
        ValueError: If ``labels`` has not 3 or 4 axes or holds no label, the image does not fit it,
            or ``axis`` or ``slices`` is out of range.
        TypeError: If ``labels`` or ``image`` is no array of real numbers.

    References:
        The flow is scikit-image's ``optical_flow_ilk``. The advection is that of
        :ref:`Zhang et al. <zhang>`, Eq. 18, with upwind differences.

    Example:
        >>> import torch_rdlse as rd
        >>> sparse = (rd.disk((17, 32, 32), radius=12) > 0).numpy()
        >>> sparse[1:8] = sparse[9:16] = False
        >>> filled = rd.fill_slices(sparse).mask
        >>> int(sparse[4].sum()), bool(filled[4].sum() > 350)
        (0, True)
    """
    values = read_label_map(labels, (3, 4), "a volume, a video, or volumes in time")
    if not (labelled := values != 0).any():
        raise ValueError("labels is 0 everywhere; draw on some slices first.")
    _checks.count("extend", extend)
    lengths = _checks.relative_spacing(spacing, values.ndim)
    grey = None if image is None else _read_grey(image, values.shape, channel_axis)
    drawn, advection = drawn_slices(labelled, axis, slices), Advection(backend)
    names = label_values(values)
    names = np.concatenate([np.zeros(1, values.dtype), names[names != 0]])
    ranks = np.zeros(values.shape, np.min_scalar_type(len(names)))
    ranks[labelled] = 1 + np.searchsorted(names[1:], values[labelled])
    nearest, phi = filled(
        ranks, grey, drawn, max(values.shape) if extend is True else extend, lengths, advection
    )
    mask: Any = names[nearest]
    found: Any = phi
    if isinstance(labels, Tensor):
        mask = torch.from_numpy(mask).to(labels)
        found = torch.from_numpy(phi).to(labels.device)
    notice = _notice(ranks, nearest, drawn, names)
    return Segmentation(mask, found, advection.steps, True, advection.backend, notice=notice)


def _read_grey(image: Any, shape: tuple[int, ...], channel_axis: int | str | None) -> np.ndarray:
    pixels = read_pixels("image", image)
    if pixels.is_complex():
        raise TypeError("image is complex; pass its .abs() or .real.")
    own, axes = tuple(pixels.shape), range(-pixels.ndim, pixels.ndim)
    if own == shape and channel_axis in (None, "none"):
        return to_numpy(pixels)
    for axis in reversed(axes) if channel_axis is None else (x for x in axes if x == channel_axis):
        if tuple(np.delete(own, axis)) == shape:
            return to_numpy(pixels).mean(axis, np.float32)
    raise ValueError(
        f"labels has shape {shape} and the image {own}; they must be the same, but for an axis of "
        "channels, which channel_axis names."
    )


def _notice(before: np.ndarray, after: np.ndarray, drawn: Drawn, names: np.ndarray) -> str | None:
    if np.array_equal(before, after):
        return (
            "Nothing was filled: no undrawn slices were found between drawn ones. Draw on more "
            "slices, name their axis with axis=, or go beyond them with extend=."
        )
    for axis, indices in drawn.items():
        present = np.zeros((len(indices), len(names)), bool)
        for row, index in zip(present, indices, strict=True):
            row[label_values(before.take(index, axis))] = True
        present[:, 0] = False
        between = np.maximum.accumulate(present) & np.maximum.accumulate(present[::-1])[::-1]
        # A slice with no label at all was named by the user.
        if (missing := between & ~present & present.any(1, keepdims=True)).any():
            position, rank = np.argwhere(missing)[0]
            return (
                f"Label {names[rank]} is missing from slice {indices[position]} of axis {axis}, so "
                "it ends before that and begins again. Draw it there too, or fill it by itself."
            )
    return None
