"""Image and label files with their geometry, as the ``rdlse`` command reads and writes them."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from . import _checks
from ._arrays import to_numpy
from ._files import atomic
from ._io import read as _reading
from ._io import write as _writing
from ._io.capacity import losses
from ._io.companions import as_one_layer, laid_on, read_layers, read_stored
from ._io.geometry import Geometry
from ._io.matching import MATCHES
from ._io.picture import Picture, ReadOptions, stem
from ._io.placement import Placing
from ._io.table import Colours, Label, LabelTable, lists_labels

__all__ = [
    "Colours",
    "Geometry",
    "Label",
    "LabelTable",
    "Picture",
    "atomic",
    "list_images",
    "read",
    "stem",
    "write_mask",
]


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
    layers: bool = False,
    like: Picture | None = None,
    unmarked: int | None = None,
    match: str | None = None,
) -> Picture:
    """Read an image or a label file, a Zarr store, or a folder of DICOM slices or of masks.

    Args:
        path: Its suffix names the format. ``set.json/a.jpg`` is one image's part of a COCO file.
        channel_axis: The stored array's channel axis, or ``"none"``, where the file leaves it open.
        labels: Read one label for each pixel: from whole numbers, a palette's indices, colour
            codes, an alpha channel or a stack of probabilities. Soft edges and JPEG's damage go.
            Where labels overlap, the smaller lies on top, with a warning.
        layers: As ``labels``, with further channels for labels that overlap.
        like: The image that the file goes with. The result lies on its grid and has its geometry.
            Classes come as channels, and where the file does not reach is background.
        unmarked: With ``like``, for strokes or clicks: the value of unmarked pixels. No mark is
            then lost on a coarser grid.
        match: With ``like``: ``"position"`` or ``"extent"``, to go by that alone. The default is
            the position in physical space, if both have one. Beside a photograph with an EXIF
            rotation, ``"shown"`` or ``"stored"`` says how it was seen; the default is what fits.

    Returns:
        A :class:`Picture`, whose pixels are ``(C, *S)``, or ``(T, C, *S)`` for a time-lapse. Its
        ``labels`` have their names and colours, and its ``reading`` says how the file was taken.

    Raises:
        ValueError: If the format is unknown, the axes are unclear, or the image is too large; if
            the labels cannot be told; or if the file does not overlap ``like``.
        OSError: If the file cannot be read.
        ImportError: If the format needs an extra.
    """
    if like is not None and not isinstance(like, Picture):
        raise TypeError(f"like must be the Picture that read gives; got {type(like).__name__}.")
    if like is None and (unmarked, match) != (None, None):
        raise ValueError("unmarked and match say how a file lies on an image; pass it as like.")
    if match is not None:
        _checks.choice("match", match, MATCHES)
    options = ReadOptions(channel_axis, beside=like, anywhere=match is not None)
    if layers:
        found = read_layers(Path(path), options)
    elif labels:
        found = as_one_layer(read_layers(Path(path), options), " To keep all, pass layers=True.")
    else:
        found = (_reading.read if like is None else read_stored)(Path(path), options)
    if like is None:
        return found
    nearest = labels or layers or unmarked is not None or found.pixels.dtype == bool
    nearest |= lists_labels(found.table) and found.pixels.dtype.kind != "f"
    stretch: Any = "proportional" if nearest else "any"
    how = Placing(nearest, unmarked, stretch, match=match, outlined=unmarked is None)
    found = laid_on(found, like, how)
    return dataclasses.replace(found, pixels=np.require(found.pixels, requirements=["C", "W"]))


def write_mask(
    path: str | os.PathLike[str], mask: np.ndarray | Tensor, *, like: Picture | None = None
) -> None:
    """Write a mask, whole or not at all.

    Args:
        path: Its suffix names the format. An existing file is replaced.
        mask: ``(*S)``, or ``(T, *S)`` for a time-lapse, as an array or a tensor on any device.
            Labels stay as they are. A Boolean mask becomes 0 and 255 in the formats of pictures
            and in TIFF, and else 0 and 1. If ``like`` has a ``table``, it may have layers first.
        like: The image whose geometry the file gets. If it was read as labels, the file gets their
            names, colours and fields too, with a warning for what its format cannot hold.

    Raises:
        ValueError: If the format cannot hold the mask, or would lose a whole label.
    """
    path, values = Path(path), to_numpy(mask)
    picture = _writing.labelled(values, like or Picture(values[None]), _writing.white_in(path))
    if picture.table and (lost := losses(path, picture)):
        warnings.warn(f"{path.name} cannot hold {'; nor '.join(lost)}.", stacklevel=2)
    _writing.write_labels(path, picture)
