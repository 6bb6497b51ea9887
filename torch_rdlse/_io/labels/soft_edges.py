"""The few true labels of a picture that was antialiased, resized smoothly or saved as JPEG."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from ..._labels import changes, label_values
from .colours import packed
from .constants import LABELS


def _shifted(values: np.ndarray, axis: int, first: int, spare: int) -> np.ndarray:
    return values[(*[slice(None)] * axis, slice(first, values.shape[axis] - spare + first))]


def _counted(values: np.ndarray) -> Counter[Any]:
    names, counts = np.unique(values, return_counts=True)
    return Counter(dict(zip(names.tolist(), counts.tolist(), strict=True)))


class Tally(NamedTuple):
    """What tells labels from blends. Those of an array's blocks add up."""

    pixels: Counter[Any]  # by value
    between: Counter[Any]  # those that differ from two opposite neighbours, which differ too
    steps: Counter[Any]  # between neighbours, by whether they are gentle

    @staticmethod
    def of(codes: np.ndarray) -> "Tally":
        axes, steps = np.zeros(codes.shape, np.uint8), Counter[Any]()
        for axis in [k for k in range(codes.ndim) if codes.shape[k] > 2]:
            a, b, c = (_shifted(codes, axis, k, 2) for k in range(3))
            _shifted(axes, axis, 1, 2)[...] += (a != b) & (b != c) & (a != c)
            one, other = a[a != b], b[a != b]
            rise = np.maximum(one, other) - np.minimum(one, other)
            steps += _counted((rise > 0) & (rise <= LABELS.gentle_step))
        # A label that is one slice thick lies between two others along that axis alone.
        return Tally(_counted(codes), _counted(codes[axes >= codes.ndim - 1]), steps)

    def is_soft(self) -> bool:
        blends = sum(2 * self.between[name] > count for name, count in self.pixels.items())
        smooth = self.steps[True] > LABELS.gentle_share * self.steps.total()
        return blends >= max(LABELS.min_blends, len(self.pixels) / 3) or (
            smooth and len(self.pixels) > LABELS.small_labels
        )


def is_soft(codes: np.ndarray) -> bool:
    """Whether many values of a ``(*S)`` array are blends, and so no labels."""
    return len(label_values(codes)) >= LABELS.min_blends + 2 and Tally.of(codes).is_soft()


def _distance(tones: np.ndarray, tone: np.ndarray) -> np.ndarray:
    """From each of ``(C, ...)`` tones, in the channel that differs most."""
    return np.abs(tones - tone.reshape(-1, *[1] * (tones.ndim - 1))).max(0)


def _commonest(pixels: np.ndarray, taken: list[np.ndarray], gap: float, least: int) -> list[Any]:
    """Further tones among ``(C, N)`` pixels, each with so many pixels within ``gap`` of it."""
    codes = pixels[0] if len(pixels) == 1 else packed(pixels)
    _, places, counts = np.unique(codes, return_index=True, return_counts=True)
    tones, found = pixels[:, places].astype(np.float32), list[Any]()
    for tone in taken:
        counts[_distance(tones, tone) <= gap] = 0
    while counts.any() and len(found) <= LABELS.max_classes:
        tone = tones[:, counts.argmax()]
        alike = _distance(tones, tone) <= gap
        found += [tone] * (counts[alike].sum() >= least).item()
        counts[alike] = 0
    return found


def _nearest(tones: np.ndarray, flat: np.ndarray, labels: list[np.ndarray], gap: float) -> Any:
    """Each pixel's label. Where several meet it is one of those, since a blend may be any tone."""
    from scipy.ndimage import maximum_filter

    best, ranks = (
        np.full((2, *flat.shape), np.inf, np.float32),
        np.zeros((2, *flat.shape), np.int16),
    )
    meeting = np.zeros(flat.shape, np.int16)
    for rank, tone in enumerate(labels):
        distance = _distance(tones, tone)
        around = maximum_filter(flat & (distance <= gap), 2 * LABELS.reach + 1)
        meeting += around
        for k, cost in enumerate((distance, np.where(around, distance, np.inf))):
            ranks[k][cost < best[k]], best[k] = rank, np.minimum(best[k], cost)
    return np.where(meeting > 1, ranks[1], ranks[0])


def _fits(tones: np.ndarray, ranks: np.ndarray, flat: np.ndarray, labels: Any, far: float) -> bool:
    """Whether the labels meet in steps, and each pixel is like its own or near where that ends."""
    from scipy.ndimage import maximum_filter

    boundary, ramps, found = np.zeros(flat.shape, bool), 0, labels[:, ranks]
    for axis in range(flat.ndim):
        crossed = changes(ranks, axis)
        _shifted(boundary, axis, 0, 1)[crossed] = True
        level = crossed & _shifted(flat, axis, 0, 1) & _shifted(flat, axis, 1, 1)
        step, whole = (
            np.abs(_shifted(x, axis + 1, 0, 1)[:, level] - _shifted(x, axis + 1, 1, 1)[:, level])
            for x in (tones, found)
        )
        ramps += int((3 * step.max(0) < whole.max(0)).sum())
    unlike = np.abs(tones - found).max(0) > far
    side = 2 * LABELS.reach + 1
    explained = np.zeros_like(unlike)
    for own in (ranks == rank for rank in range(labels.shape[1])):
        explained |= own & maximum_filter(own & ~unlike, side)
    strays = np.count_nonzero(unlike & ~(explained & maximum_filter(boundary, side)))
    length = np.count_nonzero(boundary)
    return bool(strays <= LABELS.max_strays * length and ramps <= LABELS.max_ramps * length)


def _are_plateaus(greys: np.ndarray, ranks: np.ndarray, labels: np.ndarray, unit: float) -> bool:
    """Whether each label's own grey is common in it, as it is not in a hill of probabilities."""
    own = np.abs(greys - labels[ranks]) <= LABELS.plateau_range * unit
    sizes, owns = (np.bincount(x.ravel(), minlength=len(labels)) for x in (ranks, ranks[own]))
    return bool((owns >= LABELS.min_plateau * sizes).all())


def settled(pixels: np.ndarray, *, lossy: bool) -> np.ndarray | None:
    """``(C, *S)`` pixels with only their true tones, or None if those cannot be told.

    The true tones are the commonest among the pixels whose surroundings are flat.
    """
    from scipy import ndimage

    unit, tones = np.iinfo(pixels.dtype).max / 255, pixels.astype(np.float32)
    cross = ndimage.generate_binary_structure(pixels.ndim - 1, 1)[None]
    ranges = ndimage.morphological_gradient(tones, footprint=cross).max(0)
    flat = ranges <= LABELS.flat_range * unit
    labels = _commonest(pixels[:, ranges == 0], [], LABELS.near * unit, LABELS.min_exact)
    labels += _commonest(pixels[:, flat], labels, LABELS.far * unit, LABELS.min_flat)
    if not 2 <= len(labels) <= LABELS.max_classes:
        return None
    ranks, table = _nearest(tones, flat, labels, LABELS.flat_range * unit), np.stack(labels, 1)
    if not _fits(tones, ranks, flat, table, LABELS.far * unit):
        return None
    several_greys = len(table) == 1 and len(labels) > 2
    if several_greys and not _are_plateaus(tones[0], ranks, table[0], unit):
        return None
    if lossy:  # JPEG's errors are cut off at black and at white, and so lean away from those
        table = np.select([table <= LABELS.near, table >= 255 - LABELS.near], [0, 255], table)
    return table.astype(pixels.dtype)[:, ranks]
