"""NIfTI-1 and NIfTI-2, through nibabel. A result keeps both forms and codes of its image."""

import contextlib
import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from ..._labels import label_values
from ..geometry import MICRONS, PATIENT
from ..picture import Picture, ReadOptions, require, resolve_axes, suffix

_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # NIfTI's x and y point the other way from DICOM's
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_PLANES = b"planes"  # our intent_name for a fourth axis that is not time
_SECONDS = {"msec": 1e-3, "usec": 1e-6}


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    """Told by content, since files get unpacked and renamed."""
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if packed else path.open("rb") as stream:
            yield stream  # type: ignore[misc]
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError("the file is cut short or damaged; copy it again.") from error


def _load(stream: IO[bytes]) -> Any:
    nibabel, start = require("nibabel", "medical"), stream.read(540)
    for kind in (nibabel.Nifti1Image, nibabel.Nifti2Image):
        if kind.header_class.may_contain_header(start):
            stream.seek(0)
            return kind.from_stream(stream)
    raise ValueError("it has no NIfTI header; check its suffix, or copy it again.")


def _unrounded(values: np.ndarray, slope: float) -> np.ndarray:
    """The labels or probabilities that were rounded to whole steps of ``slope`` to be stored."""
    distinct = label_values(values)
    slack = max(0.51 * slope, 1e-6 * np.abs(distinct).max())
    whole = distinct.round()
    if np.abs(distinct - whole).max() <= slack and len(set(whole)) == len(whole):
        return values.round() + 0.0
    return values.clip(0, 1) if -slack <= distinct[0] and distinct[-1] <= 1 + slack else values


def extensions(header: Any) -> list[tuple[int, bytes]]:
    return [(x.get_code(), x.content) for x in header.extensions]


def read(path: Path, options: ReadOptions) -> Picture:
    with _opened(path) as stream:
        image = _load(stream)
        header, colours = image.header, image.get_data_dtype().names or ()
        x, y, z, frames, *values = [int(size) for size in image.shape] + [1] * 4
        if header["intent_name"] == _PLANES:
            frames, values = 1, [frames, *values]
        channels = int(np.prod(values)) * max(len(colours), 1)
        timed, coloured = frames > 1, channels > 1
        depth = [z] * (z > 1 or (len(image.shape) > 2 and not (timed and options.time_as_depth)))
        shape = (*[frames] * timed, *depth, y, x, *[channels] * coloured)
        axes = resolve_axes(
            shape, options, channel=len(shape) - 1 if coloured else None, time=0 if timed else None
        )
        try:
            array = np.asarray(image.dataobj)
        except OSError as error:
            raise ValueError("the file is cut short; copy it again.") from error
    array = structured_to_unstructured(array) if colours else array
    if (options.labels or options.beside) and array.dtype.kind == "f":
        is_scaled = image.get_data_dtype().kind in "iu"
        array = _unrounded(array, abs(image.dataobj.slope)) if is_scaled else array
    array = array.reshape(x, y, z, frames, channels).transpose(3, 2, 1, 0, 4).reshape(shape)
    pixels, ndim = axes.arrange(array), len(axes.spatial(shape))
    if ndim == 3 and pixels.shape[-3] == 1:
        pixels, ndim = pixels[..., 0, :, :], 2

    length_unit, time_unit = header.get_xyzt_units()
    posed = header["sform_code"] or header["qform_code"]
    zooms = np.where(header["pixdim"][1:4] > 0, header["pixdim"][1:4], 1.0)
    affine = _LPS @ image.affine if posed else np.diag([*zooms, 1.0])
    affine = affine[:3] * _MILLIMETRES.get(length_unit, 1.0)
    lengths = np.linalg.norm(affine[:, :3], axis=0)
    affine[:, :3] += np.diag(lengths == 0)  # an image may leave its third axis blank
    lengths[lengths == 0] = 1
    kept = min(len(image.shape), 3)
    interval = float(header["pixdim"][4]) * _SECONDS.get(time_unit, 1.0)
    return Picture(
        pixels,
        spacing=tuple(float(f"{h:.7g}") for h in lengths[:ndim][::-1]),
        origin=tuple(affine[:kept, 3].tolist()),
        direction=tuple((affine[:kept, :kept] / lengths[:kept]).ravel().tolist()),
        unit=None if length_unit == "unknown" else "mm",
        system=PATIENT if posed else None,
        thickness=float(lengths[2]),
        interval=None if axes.time is None else interval,
        header=header,
    )


def shifted(header: Any, voxels: np.ndarray) -> Any:
    """A copy in whose forms the first voxel lies so many (x, y, z) voxels further on."""
    header, moves = header.copy(), (header.get_sform()[:3, :3], header.get_qform()[:3, :3])
    for axis, by_sform, by_qform in zip("xyz", *(x @ voxels for x in moves), strict=True):
        header[f"srow_{axis}"][3] += by_sform
        header[f"qoffset_{axis}"] += by_qform
    return header


def _inherited(header: Any, lengths: np.ndarray) -> Any:
    """Only the geometry of a header, stretched to these lengths in mm if they are not its own."""
    fresh = type(header)()
    forms = [key for key in header if key.startswith(("quatern", "qoffset", "srow"))]
    for key in (*forms, "qform_code", "sform_code", "pixdim", "xyzt_units", "dim_info", "toffset"):
        fresh[key] = header[key]
    own = np.linalg.norm(header.get_best_affine()[:3, :3], axis=0)
    own *= _MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
    if own.all() and not np.allclose(own, lengths, rtol=1e-5, atol=0):
        fresh["pixdim"][1:4] *= lengths / own
        for row in ("srow_x", "srow_y", "srow_z"):
            fresh[row][:3] *= lengths / own
    return fresh


def _derived(nibabel: Any, like: Picture, lengths: np.ndarray, shape: tuple[int, ...]) -> Any:
    """A header for a picture from another format."""
    header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
    unit, scale = "unknown", 1.0
    if like.unit in MICRONS:
        unit = "mm" if MICRONS[like.unit] >= 1e3 else "micron"
        scale = MICRONS[like.unit] / MICRONS[unit]
    affine = np.eye(4)
    if like.origin is not None and like.direction is not None:
        size = len(like.origin)
        affine[:size, :size], affine[:size, 3] = np.reshape(like.direction, (size, -1)), like.origin
    sheared = not np.allclose(affine[:3, :3].T @ affine[:3, :3], np.eye(3), atol=1e-3)
    affine[:3] *= scale * np.append(lengths, 1)
    header.set_sform(_LPS @ affine, "scanner")
    header.set_qform(_LPS @ affine, "unknown" if sheared else "scanner")  # it holds no shear
    header.set_xyzt_units(unit, "sec" if like.interval else "unknown")
    header["pixdim"][4] = like.interval or 1
    return header


def write(path: Path, array: np.ndarray, like: Picture, extension: Any = None) -> None:
    """An axis more than ``like`` has holds planes. ``extension`` is a code and its content."""
    nibabel, ndim = require("nibabel", "medical"), len(like.shape)
    has_planes = not like.timed and array.ndim > ndim
    lengths = np.array([*(like.spacing or (1.0,) * ndim)[::-1], like.thickness][:3])
    if ndim == 2 and (like.timed or has_planes or len(like.origin or ()) == 3):
        array = array[..., None, :, :]
    if like.header is None:
        header = _derived(nibabel, like, lengths, array.shape)
    else:
        header = _inherited(like.header, lengths)
    header.set_data_dtype(array.dtype)
    header["intent_name"] = _PLANES * has_planes
    if extension:
        header.extensions.append(nibabel.nifti1.Nifti1Extension(*extension))
    wide = isinstance(header, nibabel.Nifti2Header)
    image = (nibabel.Nifti2Image if wide else nibabel.Nifti1Image)(array.T, None, header)
    image.header["pixdim"] = header["pixdim"]  # a new shape resets those of unused axes
    with gzip.open(path, "wb", 4) if suffix(path) == ".nii.gz" else path.open("wb") as file:
        image.to_stream(file)
