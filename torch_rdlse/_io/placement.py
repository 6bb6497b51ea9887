"""Laying a second array on its image's grid. Both may hold Dask arrays."""

import dataclasses
from typing import Any, Literal, NamedTuple

import numpy as np

from .._labels import label_values
from .matching import SLACK, apart, padded, relation
from .orientation import turned_like
from .picture import Picture
from .table import LabelTable, background_of, lists_labels


class Placing(NamedTuple):
    """What an array is, and so how it is laid."""

    labels: bool = True  # each pixel takes the nearest; other values are interpolated
    unmarked: int | None = None  # for strokes and clicks, none of which may be lost
    # With no geometry, which other shapes are stretched over the image.
    stretch: Literal["none", "proportional", "any"] = "proportional"
    coarse: bool = False  # whether pixels that tile the image may stay as large as they are
    match: str | None = None
    outlined: bool = False  # whether it should follow the image's edges, as a prediction does


class Placed(NamedTuple):
    pixels: Any
    words: str  # how it lies on the image
    table: LabelTable | None


def _along(values: Any, axis: int, index: Any) -> Any:
    return values[(..., index, *[slice(None)] * (-1 - axis))]


def _outside(found: Picture, how: Placing) -> Any:
    """The background, for where the array does not reach. It broadcasts to the pixels."""
    values, ndim = found.pixels, len(found.shape)
    if how.unmarked is not None:
        return np.array(how.unmarked, np.result_type(values, np.min_scalar_type(how.unmarked)))
    if not how.labels:  # the first class wins there, or else the only one loses
        low, high = (np.asarray(x) for x in (values.min(), values.max()))
        fill = np.full((values.shape[-1 - ndim], *[1] * ndim), np.minimum(low, 0), values.dtype)
        competes = len(fill) > 1 and not (found.table and found.table.stacked)
        fill[0] = high if competes else fill[0]
        return fill
    if lists_labels(found.table):
        return np.zeros((), values.dtype)
    axes = [axis for axis in range(-ndim, 0) if values.shape[axis] > 1] or [-1]
    faces = [np.asarray(_along(values, axis, end)).ravel() for axis in axes for end in (0, -1)]
    names, counts = np.unique(np.concatenate(faces), return_counts=True)
    usual, commonest = background_of(values, found.colours), names[counts.argmax()]
    surrounds = len(names) == 1 or (2 * counts.max() > counts.sum() and not (values == usual).any())
    return np.array(commonest if surrounds and (values != commonest).any() else usual, values.dtype)


def _interpolated(values: Any, axis: int, places: np.ndarray) -> Any:
    last = values.shape[axis] - 1
    before = np.floor(places + 1e-3).clip(0, last).astype(int)
    weight = (places.clip(0, last) - before).reshape(-1, *[1] * (-1 - axis)).astype(np.float32)
    if np.abs(weight).max() < 1e-3:
        return _along(values, axis, before)
    first, second = (_along(values, axis, np.minimum(before + k, last)) for k in (0, 1))
    if values.dtype.kind != "f":
        return np.round(first * (1 - weight) + second * weight).astype(values.dtype)
    known = np.isfinite(first) & np.isfinite(second)  # beside an infinite one, the nearest counts
    mixed = np.where(known, first, 0) * (1 - weight) + np.where(known, second, 0) * weight
    return np.where(known, mixed, np.where(weight < 0.5, first, second)).astype(values.dtype)


def _aligned(values: Any, mapping: np.ndarray, shape: tuple[int, ...], how: Placing) -> Any:
    """For grids whose axes are parallel: the values, and along each axis where there are any."""
    axes, lead = len(shape), values.ndim - len(shape)
    order = np.abs(mapping[:-1, :-1]).argmax(0)
    values, insides = values.transpose(*range(lead), *(lead + order)), []
    for axis, own, size in zip(range(-axes, 0), order, shape, strict=True):
        step, length = mapping[own, axes + axis], values.shape[axis]
        first = mapping[own, -1] + 0.5 - step / 2  # the image's first edge, among the own edges
        if step < 0:
            values, step, first = _along(values, axis, slice(None, None, -1)), -step, length - first
        ends = np.array([first, first + step * size])
        if np.abs(ends - ends.round()).max() < SLACK / 10 and np.ptp(ends) > 0.5:
            first, count = round(first), int(np.ptp(ends.round()))
            size = min(size, count) if how.coarse else size
            step = count / size
        places = first + step * (np.arange(size) + 0.5) - 0.5
        nearest = np.floor(places + 0.5 + 1e-4).astype(int)
        inside = (nearest >= 0) & (nearest < length)
        insides.append(inside.reshape(-1, *[1] * (-1 - axis)))
        if size != length or np.abs(places - np.arange(size)).max() > 1e-3:
            index = nearest.clip(0, length - 1)
            values = (
                _along(values, axis, index) if how.labels else _interpolated(values, axis, places)
            )
    return values, insides


def _oblique(values: Any, mapping: np.ndarray, shape: tuple[int, ...], how: Placing) -> Any:
    """As :func:`_aligned`, with one mask for all axes."""
    from scipy.ndimage import affine_transform

    values, own = np.asarray(values), values.shape[-len(shape) :]
    names = label_values(values) if how.labels else None  # SciPy would round large ones
    planes = values.astype(np.float32) if names is None else np.searchsorted(names, values)
    options = {"matrix": mapping, "output_shape": shape, "order": 0}
    inside = affine_transform(np.ones(own, np.uint8), mode="grid-constant", **options)
    options |= {"order": int(names is None), "mode": "nearest"}
    moved = np.stack([affine_transform(x, **options) for x in planes.reshape(-1, *own)])
    if not np.isfinite(moved).all():  # beside an infinite value, the nearest counts
        options["order"] = 0
        nearest = np.stack([affine_transform(x, **options) for x in planes.reshape(-1, *own)])
        moved = np.where(np.isfinite(moved), moved, nearest)
    moved = moved.reshape(*values.shape[: -len(shape)], *shape)
    if names is None:
        return (moved if values.dtype.kind == "f" else moved.round()).astype(values.dtype), [
            inside > 0
        ]
    return names[moved], [inside > 0]


def _with_all_marks(laid: Any, marks: np.ndarray, mapping: np.ndarray, unmarked: int) -> Any:
    """Each mark also marks the pixel that holds its centre, if that one is still unmarked."""
    found, axes = np.nonzero(marks != unmarked), len(mapping) - 1
    own = np.vstack([*found[-axes:], np.ones(len(found[0]))])
    places = np.floor(np.linalg.solve(mapping, own)[:-1] + 0.5).astype(int)
    within = ((places >= 0) & (places < np.array(laid.shape[-axes:])[:, None])).all(0)
    index, laid = tuple(x[within] for x in (*found[:-axes], *places)), laid.copy()
    laid[index] = np.where(laid[index] == unmarked, marks[found][within], laid[index])
    return laid


def _by_extent(own: tuple[int, ...], full: tuple[int, ...], how: Placing) -> np.ndarray:
    if len(own) == len(full):
        sizes, ratios = np.array(own), np.divide(own, full)
        in_proportion = ((sizes - 1) / full).max() < ((sizes + 1) / full).min() and 1 not in ratios
        allowed = {"none": False, "proportional": in_proportion, "any": ratios.max() <= 1}
        if own == full or allowed[how.stretch] or (how.stretch == "any" and in_proportion):
            mapping = np.diag([*ratios, 1.0])
            mapping[:-1, -1] = (ratios - 1) / 2
            return mapping
    swapped = " Its axes seem to be in reverse order." * (own == full[::-1])
    raise ValueError(
        f"it has shape {own} and the image {full}, and no geometry says how the two lie."
        f"{swapped} Save it on the image's grid, or with its place in the header."
    )


def _in_words(mapping: np.ndarray, parallel: bool, found: Picture, image: Picture) -> str:
    """How its grid differs from the image's."""
    linear = mapping[:-1, :-1]
    order, sizes = np.abs(linear).argmax(0), np.linalg.norm(linear, axis=0)[-len(image.shape) :]
    differences = {
        "oblique": not parallel,
        "transposed": parallel and (order != range(len(order))).any(),
        "mirrored": parallel and (linear[order, range(len(order))] < 0).any(),
        "coarser": (sizes < 0.999).any(),
        "finer": (sizes > 1.001).any(),
    }
    words = [word for word, holds in differences.items() if holds]
    if found.shape == image.shape and not words and np.abs(mapping[:-1, -1]).max() < 0.5:
        return ""
    return ", ".join([" x ".join(map(str, found.shape)), *words])


def placed(found: Picture, image: Picture, how: Placing) -> Placed:
    """The pixels of ``found``, so that they cover just what the image covers."""
    found, turn = turned_like(found, image, how.match, labels=how.labels, outlined=how.outlined)
    mapping = relation(found, image, how.match)
    way = "stretched over the image" if mapping is None else "laid on the image by its position"
    mapping = _by_extent(found.shape, image.shape, how) if mapping is None else mapping
    axes, lead = len(mapping) - 1, found.pixels.shape[: 1 + found.timed]
    values, shape = (
        found.pixels.reshape(*lead, *padded(found.shape, axes)),
        padded(image.shape, axes),
    )
    drifts, order = np.abs(mapping[:-1, :-1]) * shape, np.abs(mapping[:-1, :-1]).argmax(0)
    drifts[order, range(axes)] = 0
    parallel = len(set(order)) == axes and drifts.sum(1).max() < SLACK
    laid, insides = (_aligned if parallel else _oblique)(values, mapping, shape, how)
    if not all(inside.any() for inside in insides):
        raise apart(found, image, "it does not overlap the image")
    if partial := [inside for inside in insides if not inside.all()]:
        fill = _outside(dataclasses.replace(found, pixels=values), how)
        for inside in partial:
            laid = np.where(inside, laid, fill)
    if how.unmarked is not None and not (parallel and np.abs(mapping[:-1, :-1]).max() < 1.001):
        laid = _with_all_marks(laid, values, mapping, how.unmarked)
    grid = _in_words(mapping, parallel, found, image)
    words = f"{way} ({grid})" if grid else "on the image's grid"
    words += ", of which it covers a part" * bool(partial) + turn
    return Placed(laid.reshape(*lead, *laid.shape[-len(image.shape) :]), words, found.table)
