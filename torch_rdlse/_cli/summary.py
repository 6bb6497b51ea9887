"""The CSV file of a run."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from .._files import as_text, write_table
from .._io.picture import Picture

COLUMNS = ("input", "output", "status", "pixels", "size", "steps", "converged", "backend", "error")
_OPTIONAL_COLUMNS = ("frame", "label", "unit", "warning")
_TEXT_COLUMNS = ("input", "output", "error", "unit", "warning")


def measure(
    masks: list[tuple[np.ndarray, int]], picture: Picture, objects: bool
) -> list[dict[str, Any]]:
    """For each frame's foreground or ``objects``: the pixels, and the size by the spacing.

    Each mask comes with the value of its background.
    """
    size = math.prod(picture.spacing or ())
    if len(picture.shape) == 3 and picture.direction:  # a sheared voxel is the smaller
        size *= round(abs(np.linalg.det(np.reshape(picture.direction, (3, 3)))), 5)
    rows, unit = [], {"unit": f"{picture.unit}^{len(picture.shape)}"} if picture.unit else {}
    for frame, (mask, background) in enumerate(masks):
        inside = mask != background
        parts: list[dict[str, Any]] = [{"pixels": int(np.count_nonzero(inside))}]
        if objects and inside.any():
            labels, counts = np.unique(mask[inside], return_counts=True)
            parts = [
                {"label": int(k), "pixels": int(n)} for k, n in zip(labels, counts, strict=True)
            ]
        place = unit | ({"frame": frame} if picture.timed else {})
        rows += [place | part | {"size": f"{part['pixels'] * size:.10g}"} for part in parts]
    return rows


def write_summary(path: Path, rows: list[dict[str, Any]]) -> None:
    used = [name for name in _OPTIONAL_COLUMNS if any(name in row for row in rows)]
    safe = (row | {key: as_text(row[key]) for key in _TEXT_COLUMNS if key in row} for row in rows)
    write_table(path, [*COLUMNS, *used], safe)
