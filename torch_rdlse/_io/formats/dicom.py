"""DICOM files and series, through pydicom. What is no regular grid is refused, by its cause."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..geometry import PATIENT
from ..picture import Picture, ReadOptions, require, resolve_axes, suffix
from . import itk, slides

_SLACK = 0.1  # of a step: how far a slice may lie from its place on the grid
_CENTIMETRES = 3  # among the units of an ultrasound region; others are for time or speed


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return suffix(path) == ".dcm" or file.read(132)[128:] == b"DICM"


@contextlib.contextmanager
def plainly() -> Iterator[None]:
    """With no warnings of tags that are of no concern here, and one kind of error."""
    with warnings.catch_warnings(action="ignore"):
        try:
            yield
        except (ValueError, OSError, ImportError, MemoryError):
            raise
        except Exception as error:  # pydicom and highdicom raise all kinds
            raise ValueError(f"its DICOM data is damaged or incomplete: {error}") from error


def files_in(path: Path) -> list[Path]:
    """A folder's DICOM files, or the one file."""
    if not path.is_dir():
        return [path]
    found = sorted(p for p in path.iterdir() if p.is_file() and not p.name.startswith("."))
    return [p for p in found if is_dicom(p) and p.name != "DICOMDIR"]


def header_of(path: Path) -> Any:
    pydicom = require("pydicom", "medical")
    try:
        with warnings.catch_warnings(action="ignore"):
            return pydicom.dcmread(path, stop_before_pixels=True, force=True)
    except Exception as error:  # pydicom raises all kinds
        raise ValueError(f"the header of {path.name} cannot be read: {error}") from error


def is_segmentation(header: Any) -> bool:
    return "SegmentSequence" in header and "SegmentationType" in header


def segmentation_in(path: Path) -> Path | None:
    """The DICOM-SEG that this file is, or that is all that this folder holds."""
    files = files_in(path)
    if not (files and all(is_segmentation(header_of(file)) for file in files)):
        return None
    if len(files) > 1:
        raise ValueError(f"it holds {len(files)} segmentations; name one of them.")
    return files[0]


class Frame(NamedTuple):
    path: Path
    header: Any
    number: int  # within its file

    def get(self, keyword: str, group: str = "") -> Any:
        """An attribute. Enhanced files keep it in a group, for each frame or for all."""
        own = self.header.get("PerFrameFunctionalGroupsSequence", [])[self.number : self.number + 1]
        for holder in (*own, *self.header.get("SharedFunctionalGroupsSequence", [])):
            for item in holder.get(group) or []:
                if item.get(keyword) is not None:
                    return item.get(keyword)
        return self.header.get(keyword)

    @property
    def axes(self) -> np.ndarray:
        """Rows: the directions of x, y and their normal."""
        given = self.get("ImageOrientationPatient", "PlaneOrientationSequence")
        x, y = np.reshape(np.array(given or (1, 0, 0, 0, 1, 0), float), (2, 3))
        return np.stack([x, y, np.cross(x, y)])

    @property
    def millimetres(self) -> Any:
        """The size of a pixel, if it is calibrated. Regions that disagree calibrate nothing."""
        regions = {
            (10 * abs(x.PhysicalDeltaY), 10 * abs(x.PhysicalDeltaX))
            for x in self.header.get("SequenceOfUltrasoundRegions") or []
            if x.get("PhysicalUnitsXDirection") == x.get("PhysicalUnitsYDirection") == _CENTIMETRES
            and x.get("PhysicalDeltaX")
            and x.get("PhysicalDeltaY")
        }
        return (
            self.get("PixelSpacing", "PixelMeasuresSequence")
            or (regions.pop() if len(regions) == 1 else None)
            or self.get("ImagerPixelSpacing")
            or self.get("NominalScannedPixelSpacing")
        )

    @property
    def spacing(self) -> tuple[float, ...]:
        if self.millimetres:
            return tuple(float(f"{float(h):.12g}") or 1.0 for h in self.millimetres)
        height, width = self.get("PixelAspectRatio") or (1, 1)
        return (float(height) / float(width) if height and width else 1.0), 1.0

    @property
    def position(self) -> np.ndarray | None:
        given = self.get("ImagePositionPatient", "PlanePositionSequence")
        offsets = np.atleast_1d(self.get("GridFrameOffsetVector") or [])
        if given and len(offsets) > self.number:
            return np.array(given, float) + float(offsets[self.number] - offsets[0]) * self.axes[2]
        shared = self.number and "PerFrameFunctionalGroupsSequence" not in self.header
        return np.array(given, float) if given and not shared else None


def _frames(path: Path, *, alone: bool) -> list[Frame]:
    """Those of one file. In a folder, a file that is no image has none."""
    if is_segmentation(header := header_of(path)):
        return []
    if header.get("Rows"):
        return [Frame(path, header, k) for k in range(int(header.get("NumberOfFrames") or 1))]
    kind = getattr(header.get("SOPClassUID"), "name", "")
    if not alone and kind and "Image" not in kind:
        return []
    raise ValueError(f"{path.name} holds no pixels{f' (it is: {kind})' if kind else ''}.")


def _ordered(frames: list[Frame], with_gaps: bool) -> tuple[list[Any], np.ndarray]:
    """The slices along their normal, and the step from one to the next. A missing one is None."""
    first = frames[0]
    for frame in frames:
        if not np.allclose(frame.axes, first.axes, atol=1e-3):
            raise ValueError(
                f"{frame.path.name} and {first.path.name} differ in orientation; "
                "move localisers and other planes out of the folder."
            )
    if len(frames) == 1 or any(frame.position is None for frame in frames):
        given = first.get("SpacingBetweenSlices", "PixelMeasuresSequence")
        order = sorted(frames, key=lambda x: (int(x.get("InstanceNumber") or 0), x.path, x.number))
        return order, first.axes[2] * (abs(float(given or 0)) or 1.0)
    frames = sorted(frames, key=lambda frame: float(frame.position @ first.axes[2]))  # type: ignore[operator]
    positions = np.array([frame.position for frame in frames])
    gaps = np.diff(positions @ first.axes[2])
    if gaps.min() < 1e-3:
        at = int(gaps.argmin())
        raise ValueError(
            f"{frames[at].path.name} and {frames[at + 1].path.name} lie at the same position, so "
            "the series has several phases, echoes or copies; put each in a folder of its own."
        )
    places = np.append(0, np.cumsum((gaps / gaps.min()).round() if with_gaps else gaps > 0))
    step = (positions[-1] - positions[0]) / places[-1]
    strays = np.linalg.norm(positions - positions[0] - np.outer(places, step), axis=1)
    if strays.max() > _SLACK * gaps.sum() / places[-1]:
        usual = float(np.median(gaps))
        at = int(np.abs(gaps - usual).argmax())
        raise ValueError(
            f"the slices are unevenly spaced: the gap between {frames[at].path.name} and "
            f"{frames[at + 1].path.name} is {gaps[at]:.4g} mm, and the usual one {usual:.4g} mm. "
            "Add the missing slices, or resample the series."
        )
    by_place = dict(zip(places.astype(int).tolist(), frames, strict=True))
    return [by_place.get(place) for place in range(int(places[-1]) + 1)], step


def _pixels(frames: list[Frame]) -> np.ndarray:
    """Every frame of one file, ``(frames, rows, columns, samples)``, in the modality's units."""
    pydicom, path = require("pydicom", "medical"), frames[0].path
    dataset = pydicom.dcmread(path, force=True)
    shape = (len(frames), dataset.Rows, dataset.Columns, -1)
    syntax = dataset.file_meta.get("TransferSyntaxUID")
    if syntax is None:
        implicit, little = dataset.original_encoding
        name = f"{'Implicit' if implicit else 'Explicit'}VR{'Little' if little else 'Big'}Endian"
        syntax = dataset.file_meta.TransferSyntaxUID = getattr(pydicom.uid, name)
    try:
        array = dataset.pixel_array
    except (RuntimeError, NotImplementedError) as error:  # pydicom has no decoder for it
        try:
            return itk.dicom_pixels(path).reshape(shape)
        except ValueError:
            raise ValueError(
                f"the pixels of {path.name} ({syntax.name}) cannot be decoded; "
                "save it uncompressed."
            ) from error
    except (ValueError, AttributeError) as error:
        reason = str(error).partition(". ")[0]  # the rest is guesswork
        raise ValueError(f"the pixels of {path.name} cannot be read: {reason}.") from error
    if dataset.get("PhotometricInterpretation") == "PALETTE COLOR":
        return pydicom.pixels.apply_color_lut(array, dataset).reshape(shape)
    if dataset.get("ModalityLUTSequence"):
        return pydicom.pixels.apply_modality_lut(array, dataset).reshape(shape)
    slopes, intercepts = (
        np.array([float(x.get(key, "PixelValueTransformationSequence") or default) for x in frames])
        for key, default in (("RescaleSlope", 1), ("RescaleIntercept", 0))
    )
    array = array.reshape(shape)
    if (slopes == 1).all() and not intercepts.any():
        return array
    scaled = array * slopes.reshape(-1, 1, 1, 1) + intercepts.reshape(-1, 1, 1, 1)
    return scaled.astype(np.result_type(array, np.float32))


def read(path: Path, options: ReadOptions) -> Picture:
    with plainly():
        return _read(path, options)


def _slide(frames: list[Frame], options: ReadOptions) -> Picture:
    if len({frame.path for frame in frames}) > 1:
        raise ValueError("it holds several levels or views of a slide; name the file of one.")
    pixels, place = slides.pixels_and_place(frames[0].path, options)
    return Picture(pixels, source=frames[:1], **place)


def _read(path: Path, options: ReadOptions) -> Picture:
    files = files_in(path)
    by_file = {file: _frames(file, alone=len(files) == 1) for file in files}
    frames = [frame for own in by_file.values() for frame in own]
    series = {frame.get("SeriesInstanceUID") for frame in frames}
    if len(series) != 1:
        raise ValueError(f"it holds {len(series)} DICOM series of images; put one in each folder.")
    if any(slides.is_tiled(frame.header) for frame in frames):
        return _slide(frames, options)
    sizes = {(x.header.Rows, x.header.Columns, *np.round(x.spacing, 4)) for x in frames}
    if len(sizes) > 1:
        raise ValueError("its slices differ in size or pixel spacing; separate them.")
    cine = len(files) == 1 < len(frames) and {"FrameTime", "FrameTimeVector"} & {
        *frames[0].header.dir()
    }
    frames, step = _ordered(frames[:1] if cine else frames, options.gaps)
    frames, first = by_file[files[0]] if cine else frames, frames[0]

    header, stacked = first.header, len(frames) > 1
    coloured = header.get("SamplesPerPixel", 1) > 1 or "PALETTE" in str(
        first.get("PhotometricInterpretation")
    )
    shape = (*[len(frames)] * stacked, header.Rows, header.Columns, *[3] * coloured)
    axes = resolve_axes(
        shape, options, channel=len(shape) - 1 if coloured else None, time=0 if cine else None
    )
    decoded = {file: _pixels(own) for file, own in by_file.items() if own}
    missing = np.full(decoded[first.path].shape[1:], np.nan, np.float32)
    array = np.stack([decoded[x.path][x.number] if x else missing for x in frames])
    depth = float(np.linalg.norm(step))
    return Picture(
        axes.arrange(array.reshape(shape)),
        spacing=(float(f"{depth:.7g}"), *first.spacing)[-len(axes.spatial(shape)) :],
        origin=(0.0, 0.0, 0.0) if first.position is None else tuple(first.position.tolist()),
        # With a tilted gantry the step is not along the normal, and the pose has a shear.
        direction=tuple(np.stack([*first.axes[:2], step / depth], 1).ravel().tolist()),
        unit="mm" if first.millimetres else None,
        system=None if first.position is None else PATIENT,
        thickness=depth,
        interval=None if axes.time is None else float(first.get("FrameTime") or 0) / 1000,
        source=frames,
    )
