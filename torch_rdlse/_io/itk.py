"""NRRD and MHA, through SimpleITK."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .picture import Picture, ReadOptions, require, resolve_axes, suffix


@contextlib.contextmanager
def _plain_name(path: Path) -> Iterator[str]:
    """The file under a lower-case ASCII name, since ITK picks its reader by exact suffix."""
    with tempfile.TemporaryDirectory() as folder:
        alias = Path(folder, "image" + (suffix(path) or ".dcm"))
        try:
            alias.symlink_to(path.resolve())
        except OSError:
            shutil.copyfile(path, alias)
        yield str(alias)


@contextlib.contextmanager
def _reader(path: Path) -> Iterator[Any]:
    """A reader that has seen the header."""
    reader = require("SimpleITK", "medical").ImageFileReader()
    try:
        with _plain_name(path) as name:
            reader.SetFileName(name)
            reader.ReadImageInformation()
            yield reader
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[-1]
        raise ValueError(f"ITK cannot read it: {reason}") from error


def dicom_pixels(path: Path) -> np.ndarray:
    """For the compressions that pydicom cannot undo by itself, such as lossless JPEG."""
    with _reader(path) as reader:
        return require("SimpleITK", "medical").GetArrayFromImage(reader.Execute())


def read(path: Path, options: ReadOptions) -> Picture:
    with _reader(path) as reader:
        shape, components = reader.GetSize()[::-1], reader.GetNumberOfComponents()
        channel = len(shape) if components > 1 else None
        axes = resolve_axes((*shape, *[components] * (components > 1)), options, channel=channel)
        image = reader.Execute()
    pixels = axes.arrange(require("SimpleITK", "medical").GetArrayFromImage(image))
    if pixels.ndim == 4 and pixels.shape[1] == 1:
        pixels = pixels[:, 0]
    # A fourth axis holds the channels, and has no place in the pose.
    size, ndim = image.GetDimension(), min(image.GetDimension(), 3)
    direction = np.reshape(image.GetDirection(), (size, size))[:ndim, :ndim]
    return Picture(
        pixels,
        spacing=image.GetSpacing()[: pixels.ndim - 1][::-1],
        origin=image.GetOrigin()[:ndim],
        direction=tuple(direction.ravel().tolist()),
        unit="mm",
        thickness=image.GetSpacing()[ndim - 1],
    )


def write(path: Path, array: np.ndarray, like: Picture) -> None:
    sitk = require("SimpleITK", "medical")
    if like.origin is not None and len(like.origin) > array.ndim:
        array = array[None]
    image = sitk.GetImageFromArray(array, isVector=False)
    if like.origin is not None:
        image.SetOrigin(like.origin)
        image.SetDirection(like.direction)
    spacing = (like.spacing or (1.0,) * array.ndim)[::-1]
    image.SetSpacing((*spacing, like.thickness)[: array.ndim])
    sitk.WriteImage(image, str(path), True)
