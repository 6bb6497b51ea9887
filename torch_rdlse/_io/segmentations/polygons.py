"""Between masks and the polygons of detection data sets. (0, 0) is the first pixel's corner."""

import warnings
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from ..labels.layers import regions
from ..picture import require
from ..shapes import polygons_of
from ..table import COCO, YOLO, Label, LabelTable


def key_of(value: Any) -> str:
    """An id of COCO's, which tools write as 7, as 7.0 or as text."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def mask_tools() -> ModuleType:
    return require("pycocotools.mask", "detection")


def filled(rings: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The union of ``(N, 2)`` rings of (x, y)."""
    tools = mask_tools()
    encoded = tools.merge(tools.frPyObjects([x.ravel().tolist() for x in rings], *shape))
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return tools.decode(encoded).view(bool)  # type: ignore[no-any-return]


def joined(rings: Sequence[np.ndarray]) -> np.ndarray:
    """One ring, which goes to each of the others and back along the shortest line."""
    from scipy.spatial import KDTree

    whole = rings[0]
    for ring in rings[1:]:
        distances, nearest = KDTree(whole).query(ring)
        entry = int(distances.argmin())
        at = nearest[entry]
        whole = np.vstack([whole[: at + 1], ring[entry:], ring[: entry + 1], whole[at:]])
    return whole


def _corners(ring: np.ndarray) -> np.ndarray:
    """Without the points that lie on a straight line."""
    before, after = ring - np.roll(ring, 1, 0), np.roll(ring, -1, 0) - ring
    return ring[before[:, 0] * after[:, 1] != before[:, 1] * after[:, 0]]  # type: ignore[no-any-return]


def rings_of(mask: np.ndarray, tolerance: float) -> list[np.ndarray]:
    """A ring of (x, y) for each part, with its holes joined in. Filled, they give the mask."""
    rings = []
    for _, box, part in regions(mask[None]):
        polygons = polygons_of(part - 0.5, tolerance)
        corner = [x.start + 0.5 for x in box]
        rings += [(joined([_corners(x[:-1]) for x in own]) + corner)[:, ::-1] for own in polygons]
    return rings


def classes_of(
    labels: Sequence[Label], table: LabelTable | None, objects: bool
) -> Iterator[tuple[int, str]]:
    """The class of each label, from 0, and its name. Unnamed ``objects`` are all of one class."""
    source, small = table and table.format, all(0 < x.value < 255 for x in labels)
    for rank, label in enumerate(labels):
        number: Any = label.value - 1 if small else rank
        if table and source == COCO:
            number = table.fields["classes"].get(key_of(label.fields.get("category_id")), 0)
        elif source == YOLO:
            number = label.fields.get("class", 0)
        elif objects and not label.name:
            number = 0
        yield number, label.name or f"class {number}"
