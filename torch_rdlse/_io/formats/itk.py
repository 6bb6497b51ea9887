"""NRRD and MHA, through SimpleITK."""

import contextlib
import re
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry import PATIENT, conversion, unit_symbol
from ..picture import Picture, ReadOptions, require, resolve_axes, suffix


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


def _nrrd_units(path: Path) -> list[str | None]:
    """Of x, y and z, if the header gives them. ITK neither applies these nor passes them on."""
    with path.open("rb") as file:
        lines = b"".join(iter(lambda: file.readline().lstrip(b"\r\n"), b"")).decode(
            errors="replace"
        )
    found = re.search(r"^space ?units:(.*)", lines, re.M) or re.search(r"^units:(.*)", lines, re.M)
    return [unit_symbol(x) for x in re.findall(r'"([^"]*)"', found[1]) if x] if found else []


def _mend_nrrd(path: Path, unit: str | None, axes: int) -> None:
    """ITK writes no units, and calls layers a vector where Slicer wants a list."""
    header, data = path.read_bytes().split(b"\n\n", 1)
    header = header.replace(b"\nkinds: vector", b"\nkinds: list")
    if unit:
        header += b"\nspace units: " + " ".join([f'"{unit}"'] * axes).encode(
            "ascii", "backslashreplace"
        )
    path.write_bytes(header + b"\n\n" + data)


def fields(path: Path) -> dict[str, str]:
    """The keys and values of its header. Bytes that are not UTF-8 are marked as such."""
    with _reader(path) as reader:
        found = {key: reader.GetMetaData(key) for key in reader.GetMetaDataKeys()}
    return {
        k: x.encode(errors="surrogateescape").decode(errors="replace") for k, x in found.items()
    }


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
    spacing, origin = np.array(image.GetSpacing()[:ndim]), np.array(image.GetOrigin()[:ndim])
    unit, *others = (_nrrd_units(path) if suffix(path) == ".nrrd" else []) or [None]
    if len(others) >= ndim - 1 and set(others) - {unit}:
        factors = np.array([conversion(x, unit) for x in (unit, *others)][:ndim])
        steps, origin = factors[:, None] * direction * spacing, factors * origin
        spacing = np.linalg.norm(steps, axis=0)
        direction = steps / spacing
    return Picture(
        pixels,
        spacing=tuple(spacing[: pixels.ndim - 1][::-1].tolist()),
        origin=tuple(origin.tolist()),
        direction=tuple(direction.ravel().tolist()),
        unit=unit,
        system=PATIENT,
        thickness=float(spacing[-1]),
    )


def write(path: Path, array: np.ndarray, like: Picture, fields: Any = None) -> None:
    """An axis more than ``like`` has holds planes."""
    sitk, has_planes = require("SimpleITK", "medical"), array.ndim > len(like.shape)
    array = np.moveaxis(array, 0, -1) if has_planes else array
    if like.origin is not None and len(like.origin) > len(like.shape):
        array = array[None]
    image, ndim = sitk.GetImageFromArray(array, isVector=has_planes), array.ndim - has_planes
    for key, text in (fields or {}).items():
        image.SetMetaData(key, text.encode(errors="replace").decode())
    if like.origin is not None:
        image.SetOrigin(like.origin)
        image.SetDirection(like.direction)
    spacing = (like.spacing or (1.0,) * ndim)[::-1]
    image.SetSpacing((*spacing, like.thickness)[:ndim])
    sitk.WriteImage(image, str(path), True)
    if (like.unit or has_planes) and suffix(path) == ".nrrd":
        _mend_nrrd(path, like.unit, ndim)
