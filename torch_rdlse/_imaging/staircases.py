"""Finding the blocks of a mask that was enlarged, from where its labels change along each axis."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._labels import changes


@dataclass(frozen=True)
class Constants:
    min_block: float = 1.25  # pixels
    min_interpolated: float = 2.2
    min_coherence: float = 0.7  # of the changes' phases; 1 if all lie on the blocks' borders
    min_evidence: float = 8.0  # −log of the chance that they lie so by accident
    min_repeated: float = 0.55  # of the changes that come again one period on, in a regular pattern
    periods: int = 8  # that are tried,
    period_pixels: int = 2**20  # on about so many pixels


STAIRS = Constants()


class Blocks(NamedTuple):
    """Along one axis, block k reaches from ``origin + k * size``. Pixel i is from i to i + 1."""

    size: float
    origin: float = 0.0  # at most 0

    def at(self, pixels: np.ndarray) -> np.ndarray:
        """Where these pixels' centres lie, if block k has its centre at k."""
        return (pixels + 0.5 - self.origin) / self.size - 0.5

    def centres(self, length: int) -> np.ndarray:
        """The pixel in the middle of each block of an axis."""
        count = math.floor(self.at(np.array(length - 1)) + 0.5) + 1
        middles = self.origin + (np.arange(count) + 0.5) * self.size
        return middles.clip(0, length - 1).astype(int)

    def scaled(self, factor: float) -> "Blocks":
        return Blocks(self.size * factor, self.origin * factor)


def _through(size: float, border: float) -> Blocks:
    """Blocks with a border here. The first one holds the first pixel's centre."""
    return Blocks(float(size), float(0.5 - 1e-6 - (0.5 - 1e-6 - border) % size))


Candidates = Iterator[tuple[Blocks, float]]  # with the evidence for each


def _periods(weights: np.ndarray, low: float, high: float) -> Iterator[tuple[float, complex]]:
    """Sizes in a range at which these weights repeat, largest first, and their mean phase."""
    length = 16 * len(weights)
    frequencies, phases = np.arange(length) / length, np.fft.ifft(weights, length) * length
    # Rounding the borders to whole pixels weakens a peak by about the sinc.
    strength = np.abs(phases) / weights.sum()
    peaks = (strength >= np.roll(strength, 1)) & (strength > np.roll(strength, -1))
    peaks &= (frequencies > 1 / high) & (frequencies < 1 / low)
    for index in np.flatnonzero(peaks & (strength > STAIRS.min_coherence * np.sinc(frequencies))):
        yield 1 / frequencies[index], phases[index] / weights.sum()


def _exact(counts: np.ndarray) -> Candidates:
    """Blocks on whose borders all the changes lie."""
    places = np.flatnonzero(counts)
    if len(places) < 2:
        return
    for period, phase in _periods(counts > 0, STAIRS.min_block, np.diff(places).min() + 1):
        numbers = np.round(places / period - np.angle(phase) / (2 * np.pi))
        if numbers[0] == numbers[-1]:
            continue
        fitted = np.polyfit(numbers, places, 1)[0]
        whole = np.ptp(places - round(fitted) * numbers) == 0
        size = round(fitted) if whole else fitted
        borders = places - size * numbers
        if size < STAIRS.min_block or np.ptp(borders) > min(1.15, 0.8 * size):
            continue
        blocks = _through(size, borders.mean())
        # A size and an origin that were chosen to fit count against the evidence.
        free = (not whole) + (abs(blocks.origin) > 0.6)
        evidence = (len(places) - free) * math.log(size / max(np.ptp(borders), 1))
        evidence -= (not whole) * math.log(4 * np.ptp(numbers))
        stairs = (np.diff(numbers) == 1).sum() >= 2  # which rectangles in round places have not
        yield blocks, max(evidence, 0) * stairs


def _interpolated(counts: np.ndarray) -> Candidates:
    """Blocks near whose borders most of the straight walls lie, as after an interpolation."""
    walls = np.count_nonzero(np.diff(counts > 0, prepend=False)) / 2  # adjacent ones count once
    if walls < 3:
        return
    for size, phase in _periods(counts, STAIRS.min_interpolated, len(counts) / walls + 1):
        # Rayleigh's test, less the number of sizes that were tried.
        evidence = (walls - 1) * -math.log(1.02 - abs(phase) ** 2) / 2 - math.log(
            len(counts) / size
        )
        yield _through(size, np.angle(phase) / (2 * np.pi) * size), max(evidence, 0)


def _chosen(found: list[list[tuple[Blocks, float]]]) -> list[Blocks]:
    """For each axis, the largest blocks with enough evidence, from it and from axes that agree."""

    def evidence(size: float) -> float:
        agreeing = (
            [x for blocks, x in axis if abs(blocks.size / size - 1) < 0.03] for axis in found
        )
        return sum(max(x, default=0) for x in agreeing)

    chosen = []
    for axis in found:
        passing = {blocks: x for blocks, x in axis if evidence(blocks.size) >= STAIRS.min_evidence}
        # Half the size fits as well, and sizes that are a little off fit less well.
        largest = [blocks for blocks in passing if blocks.size > 0.7 * max(passing).size]
        chosen.append(max(largest, key=passing.__getitem__, default=Blocks(1.0)))
    return chosen


def _by_place(faces: np.ndarray, axis: int) -> np.ndarray:
    others = tuple(k for k in range(faces.ndim) if k != axis)
    return np.concatenate([[0], np.count_nonzero(faces, others)])


def _walls(faces: np.ndarray, axis: int) -> np.ndarray:
    """The faces that begin a flat wall of 4 pixels along each of the other axes."""
    for other in set(range(faces.ndim)) - {axis}:
        before = (slice(None),) * other
        for shift in (1, 2):
            faces = faces[(*before, slice(shift, None))] & faces[(*before, slice(-shift))]
    return faces


def _first_period(labels: np.ndarray, axis: int) -> np.ndarray:
    """Which places count. In a regular pattern, the copies are no further evidence of blocks."""
    lines = np.moveaxis(labels, axis, 0)
    step = math.ceil((lines.size / STAIRS.period_pixels) ** (1 / (lines.ndim - 1)))
    lines = lines[(slice(None), *[slice(None, None, step)] * (lines.ndim - 1))]
    rising, places = (
        (lines[1:] > lines[:-1]).reshape(len(lines) - 1, lines[0].size),
        np.arange(len(lines)),
    )
    counts = np.count_nonzero(rising, 1)
    if counts.any():
        overlaps = np.correlate(counts, counts, "full")[len(counts) : len(counts) * 4 // 3]
        for period in np.sort(1 + np.argsort(-overlaps)[: STAIRS.periods]):
            again = np.count_nonzero(rising[period:] & rising[:-period])
            if again > STAIRS.min_repeated * counts.sum():
                return places <= np.flatnonzero(counts)[0] + period
    return places >= 0


def find_blocks(labels: np.ndarray) -> list[Blocks]:
    """For each axis. Where there are none, they are the pixels."""
    exact, interpolated = [], []
    for axis in range(labels.ndim):
        faces, counted = changes(labels, axis), _first_period(labels, axis)
        exact.append(list(_exact(counted * _by_place(faces, axis))))
        interpolated.append(list(_interpolated(counted * _by_place(_walls(faces, axis), axis))))
    pairs = zip(_chosen(exact), _chosen(interpolated), strict=True)
    # An interpolated outline may skip every fourth border, which looks like very small blocks.
    return [max(sharp, rough) if sharp.size < 1.4 else sharp for sharp, rough in pairs]
