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

    def reversed(self) -> "Flow":
        """From the other slice. Of two pixels that land on one, the faster is in front."""
        shifts, trust, shape = (
            self.shifts.reshape(len(self.shifts), -1),
            self.trust.ravel(),
            self.trust.shape,
        )
        order = (np.abs(shifts).sum(0) * trust).argsort()
        places = (np.indices(shape).reshape(shifts.shape) + shifts).round().astype(int)
        sources = np.arange(trust.size)
        sources[np.ravel_multi_index(tuple(places[:, order]), shape, mode="clip")] = order
        return Flow(-shifts[:, sources].reshape(self.shifts.shape), trust[sources].reshape(shape))


def flows_along(images: np.ndarray) -> list[Flow]:
    """From each of ``(N, *S)`` grey slices to the next."""

    def onward(index: int) -> Flow:
        return _flow(*_scaled(images[index : index + 2]))

    with ThreadPoolExecutor(torch.get_num_threads()) as threads:
        return list(threads.map(onward, range(len(images) - 1)))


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
