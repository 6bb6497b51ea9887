"""NIfTI, NRRD, MHA and DICOM, through SimpleITK."""

import contextlib
import gzip
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .picture import Picture, ReadOptions, channels_first, require, resolve_channel_axis, suffix


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return suffix(path) == ".dcm" or file.read(132)[128:] == b"DICM"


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


def _header(sitk: Any, name: str) -> Any:
    reader = sitk.ImageFileReader()
    reader.SetFileName(name)
    reader.ReadImageInformation()
    return reader


def _channel_axis(size: tuple[int, ...], components: int, options: ReadOptions) -> int | None:
    shape = (*size[::-1], components) if components > 1 else size[::-1]
    return resolve_channel_axis(shape, len(size) if components > 1 else None, False, options)


def _check_whole_nifti(path: Path, header: Any) -> None:
    """ITK fills the missing part of a NIfTI file with zeros, without a word."""
    bits = math.prod(header.GetSize()) * int(header.GetMetaData("bitpix"))
    with (gzip.open if suffix(path) == ".nii.gz" else open)(path, "rb") as file:
        if file.seek(0, os.SEEK_END) < float(header.GetMetaData("vox_offset")) + bits // 8:
            raise ValueError("the file is cut short; copy it again.")


def _read_series(sitk: Any, folder: Path, options: ReadOptions) -> tuple[Any, int | None]:
    reader = sitk.ImageSeriesReader()
    found = reader.GetGDCMSeriesIDs(str(folder))
    if len(found) != 1:
        raise ValueError(f"it holds {len(found)} readable DICOM series; put one in each folder.")
    names = reader.GetGDCMSeriesFileNames(str(folder), found[0])
    files = [p for p in folder.iterdir() if p.is_file() and not p.name.startswith(".")]
    slices = {p.name for p in files if is_dicom(p) and p.name != "DICOMDIR"}
    names = [name for name in names if Path(name).name in slices]
    if lost := slices - {Path(name).name for name in names}:
        raise ValueError(f"the slice {min(lost)} cannot be read; copy it again.")
    header = _header(sitk, names[0])
    size = header.GetSize() if len(names) == 1 else (*header.GetSize()[:2], len(names))
    axis = _channel_axis(size, header.GetNumberOfComponents(), options)
    reader.SetFileNames(names)
    return header.Execute() if len(names) == 1 else reader.Execute(), axis


def read(path: Path, options: ReadOptions) -> Picture:
    sitk = require("SimpleITK", "medical")
    try:
        if path.is_dir():
            image, axis = _read_series(sitk, path, options)
        else:
            with _plain_name(path) as name:
                header = _header(sitk, name)
                axis = _channel_axis(header.GetSize(), header.GetNumberOfComponents(), options)
                if suffix(path).startswith(".nii"):
                    _check_whole_nifti(path, header)
                image = header.Execute()
    except RuntimeError as error:
        reason = str(error).strip().splitlines()[-1]
        raise ValueError(f"it is corrupt or cut short; copy it again. ITK: {reason}") from error
    pixels = channels_first(sitk.GetArrayFromImage(image), axis)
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
