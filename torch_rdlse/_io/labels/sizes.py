"""The size, surface, parts and holes of each label."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..geometry import MICRONS, PATIENT
from ..picture import Picture
from .layers import regions

# Of all directions, the share that is nearest to a line through a face, an edge or a corner.
# As in ITK, these are the shares of a cube whatever the spacing.
_SHARES = {2: (0.25, 0.25), 3: (0.09155578240952, 0.07396125575216, 0.07039127956464)}


class Size(NamedTuple):
    """In the units of the spacing."""

    pixels: int
    size: float  # the area, or the volume
    surface: float  # in an image, the perimeter
    parts: int
    holes: int


def millimetres(picture: Picture) -> float | None:
    """In a unit of its spacing, if that is known. A scan that names none has millimetres."""
    if picture.unit:
        return MICRONS[picture.unit] / MICRONS["mm"] if picture.unit in MICRONS else None
    return 1.0 if picture.system == PATIENT or picture.header is not None else None


def _steps(picture: Picture) -> np.ndarray:
    """Columns: the step along each axis. Those of a tilted gantry are not at right angles."""
    ndim, geometry = len(picture.shape), picture.geometry
    return geometry.affine[:-1, -1 - ndim : -1] if geometry else np.eye(ndim)


def _pixel_size(picture: Picture) -> float:
    steps = _steps(picture)
    directions = steps / np.linalg.norm(steps, axis=0)
    shear = round(math.sqrt(abs(np.linalg.det(directions.T @ directions))), 5)
    return math.prod(picture.spacing or ()) * shear


def _surface(padded: np.ndarray, steps: np.ndarray, pixel: float) -> float:
    """By Crofton's formula: from how often lines in 4 or 13 directions cross the outline."""
    ndim, total = padded.ndim, 0.0
    for offset in itertools.product((-1, 0, 1), repeat=ndim):
        if offset > (0,) * ndim:
            crossings = np.count_nonzero(padded != np.roll(padded, offset, range(ndim)))
            share = _SHARES[ndim][np.count_nonzero(offset) - 1]
            total += share * crossings * pixel / float(np.linalg.norm(steps @ offset))
    return total * (math.pi / 2 if ndim == 2 else 2)


def sizes_of(picture: Picture, background: int) -> Iterator[tuple[int, Size]]:
    """For each label in one frame's layers. Parts and holes are those of ``ShapePrior``."""
    from ..._shapes.prior.counting import Counts

    steps, pixel = _steps(picture), _pixel_size(picture)
    for value, _, mask in regions(picture.pixels, background):
        counts, pixels = Counts(np.pad(mask, 1)), int(np.count_nonzero(mask))
        surface, holes = _surface(counts.mask, steps, pixel), counts.cavities + counts.handles
        yield value, Size(pixels, pixels * pixel, surface, counts.inside[1], holes)
