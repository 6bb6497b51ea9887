"""Image files with their geometry, as the ``rdlse`` command reads and writes them."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from . import _checks
from ._arrays import to_numpy
from ._files import atomic
from ._io import read as _reading
from ._io import write as _writing
from ._io.companions import laid_on, read_labels, read_stored
from ._io.geometry import Geometry
from ._io.matching import MATCHES
from ._io.picture import Colours, Picture, ReadOptions, stem
from ._io.placement import Placing

__all__ = ["Colours", "Geometry", "Picture", "atomic", "list_images", "read", "stem", "write_mask"]


def list_images(folder: str | os.PathLike[str]) -> list[Path]:
    """List a folder's images. Hidden files and subfolders are passed over.

    Returns:
        Their paths, sorted. The folder's DICOM files count as one, which is the folder itself.

    Raises:
        OSError: If the folder cannot be read.
    """
    return _reading.list_images(Path(folder))


def read(
    path: str | os.PathLike[str],
    *,
    channel_axis: int | str | None = None,
    labels: bool = False,
    like: Picture | None = None,
    unmarked: int | None = None,
    match: str | None = None,
) -> Picture:
    """Read an image file, a Zarr store, or a folder of DICOM slices.

    Args:
        path: Its suffix names the format.
        channel_axis: The stored array's channel axis, or ``"none"``, where the file leaves it open.
        labels: Read one label for each pixel: from whole numbers, a palette's indices, colour
            codes, an alpha channel or a stack of probabilities. Soft edges and JPEG's damage go.
        like: The image that the file goes with. The result lies on its grid and has its geometry.
            Classes come as channels, and where the file does not reach is background.
        unmarked: With ``like``, for strokes or clicks: the value of unmarked pixels. No mark is
            then lost on a coarser grid.
        match: With ``like``: ``"position"`` or ``"extent"``, to go by that alone. The default is
            the position in physical space, if both have one.

    Returns:
        A :class:`Picture`, whose pixels are ``(C, *S)``, or ``(T, C, *S)`` for a time-lapse.

    Raises:
        ValueError: If the format is unknown, the axes are unclear, or the image is too large; if
            the labels cannot be told; or if the file does not overlap ``like``.
        OSError: If the file cannot be read.
        ImportError: If the format needs the ``medical`` extra.
    """
    if like is not None and not isinstance(like, Picture):
        raise TypeError(f"like must be the Picture that read gives; got {type(like).__name__}.")
    if like is None and (unmarked, match) != (None, None):
        raise ValueError("unmarked and match say how a file lies on an image; pass it as like.")
    if match is not None:
        _checks.choice("match", match, MATCHES)
    options = ReadOptions(channel_axis, beside=like)
    if like is None:
        return (read_labels if labels else _reading.read)(Path(path), options)
    found = (read_labels if labels else read_stored)(Path(path), options)
    nearest = labels or unmarked is not None or found.pixels.dtype == bool
    stretch: Any = "proportional" if nearest else "any"
    found = laid_on(found, like, Placing(nearest, unmarked, stretch, match=match))
    return dataclasses.replace(found, pixels=np.require(found.pixels, requirements=["C", "W"]))


def write_mask(
    path: str | os.PathLike[str], mask: np.ndarray | Tensor, *, like: Picture | None = None
) -> None:
    """Write a mask, whole or not at all.

    Args:
        path: Its suffix names the format. An existing file is replaced.
        mask: ``(*S)``, or ``(T, *S)`` for a time-lapse, as an array or a tensor on any device.
            Labels stay as they are. A Boolean mask becomes 0 and 255 in PNG, BMP and TIFF, and
            else 0 and 1.
        like: The image whose geometry the file gets. If it was read as labels from a palette or
            from colours, PNG, BMP and TIFF get those too.

    Raises:
        ValueError: If the format cannot hold the mask.
    """
    values = to_numpy(mask)
    _writing.write_mask(Path(path), values, like or Picture(values[None]))
