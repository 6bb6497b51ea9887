"""Which slices of a label map were drawn."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from .._labels import changes
from .constants import FILLING

Drawn = dict[int, np.ndarray]  # for each axis that has any, their rising indices


def drawn_slices(labelled: np.ndarray, axis: int | None, slices: Any) -> Drawn:
    """Those that the user names, and as many more as it takes to hold every label."""
    if isinstance(slices, Mapping):
        if axis is not None or not slices:
            raise ValueError("slices= as a dictionary names one or more axes itself; drop axis=.")
        named = {_axis(own, labelled.ndim): indices for own, indices in slices.items()}
    elif axis is not None or labelled.ndim == 4:
        named = {_axis(axis or 0, labelled.ndim): slices}
    elif slices is not None:
        named = {_sparsest_axis(labelled): slices}
    else:
        named = _crossing_slices(labelled) or _found_slices(labelled)
    drawn = {own: _indices(x, labelled.shape[own]) for own, x in named.items()}
    rest = labelled.copy()
    for own, indices in drawn.items():
        rest.swapaxes(0, own)[indices] = False
    main = min(drawn, key=lambda own: len(_occupied(rest, own)))
    return drawn | {main: np.union1d(drawn[main], _occupied(rest, main))}


def _axis(axis: Any, ndim: int) -> int:
    if not (isinstance(axis, Integral) and -ndim <= int(axis) < ndim):
        raise ValueError(f"axis={axis!r} is not one of the labels' {ndim} axes.")
    if ndim == 4 and int(axis) % ndim:
        raise ValueError("Labels with 4 axes are volumes in time, and are filled along axis 0.")
    return int(axis) % ndim


def _indices(given: Any, size: int) -> np.ndarray:
    indices = np.array([] if given is None else [*np.atleast_1d(given)])
    if indices.size and (indices.dtype.kind not in "iu" or indices.ndim > 1):
        raise ValueError(f"slices must be whole numbers, the indices of slices; got {given!r}.")
    if (beyond := indices[(indices < -size) | (indices >= size)]).size:
        raise ValueError(f"There is no slice {beyond[0]}: that axis has {size}. Check axis=.")
    return np.unique(indices.astype(int) % size)


def _occupied(labelled: np.ndarray, axis: int) -> np.ndarray:
    return np.flatnonzero(labelled.any(tuple(x for x in range(labelled.ndim) if x != axis)))


def _sparsest_axis(labelled: np.ndarray) -> int:
    """The one along which labels are thinnest; if there are any, of those that cut them off."""

    def sparseness(axis: int) -> tuple[bool, int]:
        ends = np.count_nonzero(labelled.take([0, -1], axis))
        return _is_sliced(labelled, axis), int(np.count_nonzero(changes(labelled, axis)) + ends)

    return max(range(labelled.ndim), key=sparseness)


def _is_sliced(labelled: np.ndarray, axis: int) -> bool:
    """Whether labels begin and end abruptly. Whole objects have gaps too, but round ends."""
    areas = labelled.sum(tuple(x for x in range(labelled.ndim) if x != axis))
    runs = [run[run > 0] for run in np.split(areas, np.flatnonzero(areas == 0)) if run.any()]
    ends, largest = sum(run[0] + run[-1] for run in runs) / 2, sum(run.max() for run in runs)
    has_gaps = len(runs) > 1 or len(runs[0]) == 1
    return has_gaps and bool(ends >= FILLING.min_end_share * largest)


def _found_slices(labelled: np.ndarray) -> dict[int, Any]:
    """With no sign of slices, all count as drawn."""
    axis = _sparsest_axis(labelled)
    return {axis: None if _is_sliced(labelled, axis) else range(labelled.shape[axis])}


def _crossing_slices(labelled: np.ndarray) -> Drawn:
    """Slices along several axes, if there are such. Each shows as a line in the others."""
    found = {}
    for axis in range(labelled.ndim):
        stack = labelled.swapaxes(0, axis)
        thin = stack.copy("K")
        thin[1:] &= ~stack[:-1]
        thin[:-1] &= ~stack[1:]
        rows = thin[:, 1:] & thin[:, :-1]
        has_area = (rows[..., 1:] & rows[..., :-1]).any((1, 2))
        is_thin = thin.sum((1, 2)) >= FILLING.min_thin_share * stack.sum((1, 2))
        if (is_drawn := has_area & is_thin).any():
            found[axis] = np.flatnonzero(is_drawn)
    return found if len(found) > 1 else {}
