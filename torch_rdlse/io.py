"""Image files with their geometry, as the ``rdlse`` command reads and writes them."""

import os
from pathlib import Path

import numpy as np

from ._files import atomic
from ._io import read as _reading
from ._io import write as _writing
from ._io.picture import Picture, ReadOptions, stem

__all__ = ["Picture", "atomic", "list_images", "read", "stem", "write_mask"]


def list_images(folder: str | os.PathLike[str]) -> list[Path]:
    """A folder's images, sorted. Its DICOM files count as one, which is the folder itself."""
    return _reading.list_images(Path(folder))


def read(
    path: str | os.PathLike[str], *, channel_axis: int | str | None = None, labels: bool = False
) -> Picture:
    """Read an image file, or a folder of DICOM slices.

    Args:
        path: Its suffix names the format.
        channel_axis: The stored array's channel axis, or ``"none"``, where the file leaves it open.
        labels: Read a palette's indices, not its colours.
    """
    return _reading.read(Path(path), ReadOptions(channel_axis, labels=labels))


def write_mask(
    path: str | os.PathLike[str], mask: np.ndarray, *, like: Picture | None = None
) -> None:
    """Write a boolean mask or labels, whole or not at all, with the geometry of ``like``."""
    _writing.write_mask(Path(path), mask, like or Picture(mask[None]))
