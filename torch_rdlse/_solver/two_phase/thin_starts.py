"""Letting a click or a thin stroke grow.

The scheme's viscosity acts like curvature. It smooths away a ball of up to 1.5 pixels' radius, or
2.5 in 3D, and keeps a front out of a passage of about that width.
"""

from collections.abc import Callable

import numpy as np

from ..._evolution.band.boxes import Box, bounding_box, hull
from ..constants import SOLVER
from ..speedups.constants import SPEEDUPS
from .constants import TWO_PHASE

Trial = Callable[[Box], np.ndarray]  # the mask within a box, after the first steps there


def widened(start: np.ndarray, trial: Trial) -> np.ndarray:
    """A mask, with seeds along the middle of each thin part that would fade."""
    from scipy import ndimage

    box = hull([bounding_box(start)], start.shape, TWO_PHASE.trial_margin)
    parts, count = ndimage.label(start[box], np.ones([3] * start.ndim))

    def pixels_in(mask: np.ndarray) -> np.ndarray:
        return np.bincount(parts[mask], minlength=count + 1)

    thin = pixels_in(ndimage.minimum_filter(start[box], TWO_PHASE.thick_side)) == 0
    if not thin[1:].any():
        return start
    fading = thin & (2 * pixels_in(trial(box)) < pixels_in(start[box]))
    speckled = not thin[1:].all() and fading.sum() > TWO_PHASE.max_clicks_beside_a_mask
    if speckled or not fading.any():
        return start
    depth = ndimage.distance_transform_edt(fading[parts])
    middle = (depth > 0) & (depth == ndimage.maximum_filter(depth, 3))
    start = start.copy()
    start[box] |= ndimage.distance_transform_edt(~middle) < SOLVER.seed_radius
    return start


def spread(start: np.ndarray, speed: np.ndarray, edge: np.ndarray | None) -> np.ndarray:
    """A mask in which each seed that a signed speed hems in has filled the space that it lies in.

    That space is where the speed is positive, as far as the edges that cross it.
    """
    from scipy import ndimage

    box = hull([bounding_box(start)], start.shape, TWO_PHASE.seed_room)
    parts = ndimage.label(start[box], np.ones([3] * start.ndim))[0]
    against = ndimage.binary_dilation(speed[box] < 0, iterations=TWO_PHASE.seed_room)
    large = parts[ndimage.minimum_filter(start[box], TWO_PHASE.past_seed_side)]
    if len(hemmed := np.setdiff1d(parts[against & start[box]], large)) == 0:
        return start
    seeds, positive = np.zeros_like(start), speed > 0
    seeds[box] = np.isin(parts, hemmed) & positive[box]
    space = positive if edge is None else seeds | (positive & (edge > SPEEDUPS.min_open_edge))
    spaces = ndimage.label(space)[0]
    core = np.isin(spaces, spaces[seeds])
    return start | ndimage.binary_dilation(core, iterations=TWO_PHASE.seed_room, mask=positive)
