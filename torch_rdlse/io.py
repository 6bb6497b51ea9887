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
    """List a folder's images. Hidden files and subfolders are passed over.

    Returns:
        Their paths, sorted. The folder's DICOM files count as one, which is the folder itself.

    Raises:
        OSError: If the folder cannot be read.
    """
    return _reading.list_images(Path(folder))


def read(
    path: str | os.PathLike[str], *, channel_axis: int | str | None = None, labels: bool = False
) -> Picture:
    """Read an image file, or a folder of DICOM slices.

    Args:
        path: Its suffix names the format.
        channel_axis: The stored array's channel axis, or ``"none"``, where the file leaves it open.
        labels: Read a palette's indices, not its colours.

    Returns:
        A :class:`Picture`, whose pixels are ``(C, *S)``, or ``(T, C, *S)`` for a time-lapse.

    Raises:
        ValueError: If the format is unknown, the axes are unclear, or the image is too large.
        OSError: If the file cannot be read.
        ImportError: If the format needs the ``medical`` extra.
    """
    return _reading.read(Path(path), ReadOptions(channel_axis, labels=labels))


def write_mask(
    path: str | os.PathLike[str], mask: np.ndarray, *, like: Picture | None = None
) -> None:
    """Write a mask, whole or not at all.

    Args:
        path: Its suffix names the format. An existing file is replaced.
        mask: ``(*S)``, or ``(T, *S)`` for a time-lapse. Labels stay as they are. A Boolean mask
            becomes 0 and 255 in PNG, BMP and TIFF, and else 0 and 1.
        like: The image whose geometry the file gets.

    Raises:
        ValueError: If the format cannot hold the mask.
    """
    _writing.write_mask(Path(path), mask, like or Picture(mask[None]))
