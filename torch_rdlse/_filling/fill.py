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
from .along_axis import Filled, Stack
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

    fills = {}
    for own, indices in drawn.items():
        beyond = values.shape[own] if extend is True else extend
        if len(indices):
            span = range(
                max(indices[0] - beyond, 0), min(indices[-1] + 1 + beyond, values.shape[own])
            )
            arrays: Any = (x if x is None else np.moveaxis(x, own, 0) for x in (ranks, grey))
            sizes = (lengths[own], *lengths[:own], *lengths[own + 1 :])
            found = Stack(*arrays, indices.tolist(), sizes, advection).filled(span)  # type: ignore[call-arg, arg-type]
            weights = _weights(indices, span, values.shape[own], lengths[own])
            weights = weights.reshape(-1, *[1] * (values.ndim - 1 - own))
            fills[own] = Filled(*(np.moveaxis(x, 0, own) for x in found)), weights
    nearest, phi = _combined(list(fills.values()))
    nearest *= phi > 0
    for own, indices in drawn.items():
        place: Any = (*[slice(None)] * own, indices)
        nearest[place] = ranks[place]
        phi[place] = np.where(ranks[place], phi[place].clip(0.5), phi[place].clip(max=-0.5))
    arrays, notice = (names[nearest], phi), _notice(ranks, nearest, drawn, names)
    if isinstance(labels, Tensor):
        mask, phi = (torch.from_numpy(np.ascontiguousarray(x)).to(labels.device) for x in arrays)
        arrays = mask.to(labels.dtype), phi
    return Segmentation(*arrays, advection.steps, True, advection.backend, notice=notice)  # type: ignore[call-arg, arg-type]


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


def _weights(drawn: np.ndarray, span: range, size: int, thickness: float) -> np.ndarray:
    """How much each slice's result counts against other axes': more, the nearer a drawn one is."""
    places = np.arange(size)
    distances = np.abs(places[:, None] - drawn).min(1).clip(0.25) * thickness
    return (np.isin(places, span) / distances**2).astype(np.float32)


def _combined(fills: list[tuple[Filled, np.ndarray]]) -> Filled:
    """Each axis puts a label forward, and all of them vote on it."""
    if len(fills) == 1:
        return fills[0][0]
    first = fills[0][0]
    result = Filled(np.zeros_like(first.nearest), np.full_like(first.phi, -np.inf))
    total = sum(weights for _, weights in fills)
    for (candidate, _), _ in fills:
        votes = sum(
            weights * np.where(nearest == candidate, phi, -np.abs(phi))
            for (nearest, phi), weights in fills
        )
        mean = np.divide(votes, total, out=first.phi.clip(max=-0.5), where=total > 0)
        result.enter((...,), candidate, mean)
    return result


def _notice(before: np.ndarray, after: np.ndarray, drawn: Drawn, names: np.ndarray) -> str | None:
    if np.array_equal(before, after):
        return (
            "Nothing was filled: no undrawn slice lies between two drawn ones. Draw on more slices, "
            "name their axis with axis=, or go beyond them with extend=."
        )
    for axis, indices in drawn.items():
        present = (
            np.array(
                [np.bincount(before.take(k, axis).ravel(), minlength=len(names)) for k in indices]
            ).reshape(-1, len(names))
            > 0
        )
        between = np.maximum.accumulate(present) & np.maximum.accumulate(present[::-1])[::-1]
        # A slice with no label at all was named by the user.
        missing = (between & ~present)[:, 1:] & present[:, 1:].any(1, keepdims=True)
        if missing.any():
            position, rank = np.argwhere(missing)[0]
            return (
                f"Label {names[1 + rank]} is missing from slice {indices[position]} of axis {axis}, "
                "so it ends before that and begins again. Draw it there too, or fill it by itself."
            )
    return None
