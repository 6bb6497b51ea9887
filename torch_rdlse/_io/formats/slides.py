"""Whole slides in DICOM, whose frames are the tiles of one image, through highdicom."""

from pathlib import Path
from typing import Any

import numpy as np

from ..geometry import Geometry, picture_fields
from ..picture import Axes, ReadOptions, check_size, require


def is_tiled(header: Any) -> bool:
    return "TotalPixelMatrixRows" in header


def shape_of(header: Any) -> tuple[int, ...]:
    return int(header.TotalPixelMatrixRows), int(header.TotalPixelMatrixColumns)


def place_of(image: Any) -> dict[str, Any]:
    """The options that give a ``Picture`` the x and y of the slide."""
    if (geometry := image.get_volume_geometry()) is None:
        return {}
    return picture_fields(Geometry(geometry.affine[np.ix_((0, 1, 3), (1, 2, 3))], "mm", "slide"), 2)


def pixels_and_place(path: Path, options: ReadOptions) -> tuple[np.ndarray, dict[str, Any]]:
    image = require("highdicom", "medical").imread(path, lazy_frame_retrieval=True)
    check_size(shape_of(image), image.SamplesPerPixel, options)
    pixels = image.get_total_pixel_matrix(dtype=f"u{image.BitsAllocated // 8}")
    return Axes(2 if pixels.ndim == 3 else None).arrange(pixels), place_of(image)
