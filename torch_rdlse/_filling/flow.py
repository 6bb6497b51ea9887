"""The optical flow from each slice of an image to the next."""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch

from .constants import FILLING


class Flow(NamedTuple):
    """From one slice to another, on the grid of the first."""

    shifts: np.ndarray  # (len(S), *S), in pixels
    trust: np.ndarray  # (*S), from 0 where the two have nothing in common, to 1

    def within(self, box: tuple[slice, ...]) -> "Flow":
        return Flow(self.shifts[:, *box], self.trust[box])


def flows_along(images: np.ndarray, *, back: bool) -> tuple[list[Flow], list[Flow]]:
    """For ``(N, *S)`` grey slices: from the first to the last, and if wanted, ``back`` again."""

    def both(index: int) -> tuple[Flow, Flow]:
        pair = _scaled(images[index : index + 2])
        ahead = _flow(*pair)
        if back and np.abs(ahead.shifts * ahead.trust).max() > FILLING.small_flow:
            return ahead, _flow(*pair[::-1])
        return ahead, Flow(-ahead.shifts, ahead.trust) if back else ahead

    with ThreadPoolExecutor(torch.get_num_threads()) as threads:
        pairs = list(threads.map(both, range(len(images) - 1)))
    return [ahead for ahead, _ in pairs], [behind for _, behind in reversed(pairs) if back]


def _scaled(pair: np.ndarray) -> np.ndarray:
    """To [0, 1], whatever its units. NaN becomes 0."""
    known = pair[np.isfinite(pair)]
    low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 0.0)
    scaled = (pair.astype(np.float64) - low) / (high - low or 1.0)
    return np.nan_to_num(scaled, posinf=1.0, neginf=0.0).astype(np.float32)


def _flow(first: np.ndarray, second: np.ndarray) -> Flow:
    from scipy import ndimage
    from skimage.registration import optical_flow_ilk

    if min(first.shape) < 2:
        return Flow(np.zeros((first.ndim, *first.shape), np.float32), np.zeros_like(first))
    if first.size > FILLING.max_pixels:
        return _coarse_flow(first, second)
    options = {"radius": FILLING.radius, "num_warp": FILLING.warps, "gaussian": True}
    shifts = optical_flow_ilk(first, second, **options)
    places = np.indices(first.shape, np.float32) + shifts
    warped = ndimage.map_coordinates(second, places, order=1, mode="nearest")
    return Flow(
        shifts,
        np.interp(_correlation(first, warped), FILLING.correlations, (0, 1)).astype(np.float32),
    )


def _coarse_flow(first: np.ndarray, second: np.ndarray) -> Flow:
    """From a grid with half as many pixels along each long axis."""
    from skimage.transform import downscale_local_mean, resize

    factors = tuple(1 + (2 * size >= max(first.shape)) for size in first.shape)
    found = _flow(*(downscale_local_mean(x, factors) for x in (first, second)))
    *shifts, trust = (resize(x, first.shape, order=1) for x in (*found.shifts, found.trust))
    return Flow(np.stack([factor * x for factor, x in zip(factors, shifts, strict=True)]), trust)


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Within the flow's window. In noise, a flow is found too, but explains little."""
    from scipy.ndimage import uniform_filter

    def mean(field: np.ndarray) -> np.ndarray:
        return uniform_filter(field, 2 * FILLING.radius + 1)

    first, second = first - mean(first), second - mean(second)
    return mean(first * second) / np.sqrt(np.abs(mean(first**2) * mean(second**2)) + 1e-20)
