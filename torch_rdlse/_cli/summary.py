"""The CSV file of a run, with a row for each label."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._files import as_text, write_table
from .._io.labels.sizes import Size, millimetres, sizes_of
from .._io.picture import Picture
from .._io.table import COCO, Label, background_of
from .items import frames_of

Row = dict[str, Any]

COLUMNS = ("input", "output", "status", "pixels", "size", "steps", "converged", "backend", "error")
_OF_LABELS = ("frame", "label", "id", "name", "pixels", "size", "unit", "area_mm2", "volume_ml")
_OF_SHAPES = ("surface", "perimeter_mm", "surface_mm2", "parts", "holes")
MEASURES = (*_OF_LABELS, *_OF_SHAPES)
_FURTHER = ("frame", "label", "unit", "warning", *MEASURES, "pixels_before", "change_percent")
_TEXT_COLUMNS = ("input", "output", "error", "unit", "warning", "name", "id")


def _sizes(size: Size, picture: Picture) -> Row:
    ndim, row = len(picture.shape), size._asdict()
    if (mm := millimetres(picture)) and ndim == 2:
        row |= {"area_mm2": size.size * mm**2, "perimeter_mm": size.surface * mm}
    elif mm:
        row |= {"volume_ml": size.size * mm**3 / 1000, "surface_mm2": size.surface * mm**2}
    row = {key: f"{x:.10g}" if isinstance(x, float) else x for key, x in row.items()}
    return row | ({"unit": f"{picture.unit}^{ndim}"} if picture.unit else {})


def _names(label: Label, picture: Picture) -> Row:
    is_coco = picture.table is not None and picture.table.format == COCO
    row = {
        "label": label.value,
        "name": label.name,
        "id": label.fields.get("id") if is_coco else None,
    }
    return {key: x for key, x in row.items() if x is not None}


def _counts(frame: Picture) -> dict[int, int]:
    values, counts = np.unique(frame.pixels, return_counts=True)
    found = dict(zip(map(int, values), counts.tolist(), strict=True))
    found.pop(background_of(frame.pixels, frame.colours), None)
    return found


def _rows(frame: Picture, before: Picture | None) -> Iterator[Row]:
    sizes = dict(sizes_of(frame, background_of(frame.pixels, frame.colours)))
    former, labels, nothing = (
        _counts(before) if before else {},
        frame.labels,
        Size(0, 0.0, 0.0, 0, 0),
    )
    if not (sizes or former):
        yield _sizes(nothing, frame)
    for value in sorted({*sizes, *former}):
        row = _names(labels.get(value, Label(value)), frame) | _sizes(
            sizes.get(value, nothing), frame
        )
        if before:
            row["pixels_before"] = former.get(value, 0)
        if value in former:
            row["change_percent"] = f"{100 * (row['pixels'] / former[value] - 1):.4g}"
        yield row


def measure(labels: Picture, before: Picture | None = None) -> list[Row]:
    """For each label that has pixels, or had some ``before``. A frame with none gets one row."""
    frames = frames_of(labels)
    pairs = zip(frames, frames_of(before) if before else [None] * len(frames), strict=True)
    return [
        ({"frame": index} if labels.timed else {}) | row
        for index, pair in enumerate(pairs)
        for row in _rows(*pair)
    ]


def write_summary(
    path: Path, rows: list[Row], first: Sequence[str] = COLUMNS, further: Sequence[str] = _FURTHER
) -> None:
    """The ``further`` columns are there only if some row has them."""
    used = [name for name in further if any(name in row for row in rows)]
    safe = (
        {
            k: as_text(x) if k in _TEXT_COLUMNS and not isinstance(x, int) else x
            for k, x in row.items()
        }
        for row in rows
    )
    write_table(path, list(dict.fromkeys([*first, *used])), safe)
