"""The CSV file of a run."""

import csv
import math
from pathlib import Path
from typing import Any

import numpy as np

from .._files import atomic
from .._io.picture import Picture

COLUMNS = ("input", "output", "status", "pixels", "size", "steps", "converged", "backend", "error")
_OPTIONAL_COLUMNS = ("frame", "label", "unit")
_TEXT_COLUMNS = ("input", "output", "error", "unit")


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


def _as_text(value: Any) -> str:
    """Keep a spreadsheet from reading a name as a formula, a number or a date."""
    text = str(value)
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky or (text and not any(c.isalpha() for c in text)) else text


def write_summary(path: Path, rows: list[dict[str, Any]]) -> None:
    used = [name for name in _OPTIONAL_COLUMNS if any(name in row for row in rows)]
    # The byte-order mark is what tells Excel that the names are UTF-8.
    with atomic(path) as draft, draft.open("w", -1, "utf-8-sig", "backslashreplace", "") as file:
        writer = csv.DictWriter(file, [*COLUMNS, *used])
        writer.writeheader()
        for row in rows:
            names = {key: _as_text(row[key]) for key in _TEXT_COLUMNS if key in row}
            writer.writerow(row | names)
