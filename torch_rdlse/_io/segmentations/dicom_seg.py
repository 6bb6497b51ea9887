"""Reading DICOM-SEG through highdicom: binary and fractional segments, and label maps."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..formats import dicom, slides
from ..geometry import PATIENT, Geometry, picture_fields
from ..labels.layers import in_layers
from ..labels.stacks import as_stack
from ..picture import Picture, ReadOptions, check_size, require
from ..table import DICOM_SEG, Label, LabelTable

_SLACK = 0.1  # of a step: how far a frame may lie from its place on the grid

Planes = Callable[[int | None], np.ndarray]  # a segment's stored values; or with None, a label map


def series_of(header: Any) -> set[str]:
    """Those that a segmentation refers to."""
    return {x.get("SeriesInstanceUID") for x in header.get("ReferencedSeriesSequence") or []}


def _colour(seg: Any, item: Any) -> tuple[int, ...] | None:
    if lab := item.get("RecommendedDisplayCIELabValue"):
        colours = require("highdicom", "medical").color.CIELabColor
        return tuple(colours.from_dicom_value(lab).to_rgb(clip=True))
    if seg.PhotometricInterpretation != "PALETTE COLOR":
        return None
    index = np.array([item.SegmentNumber], f"u{seg.BitsAllocated // 8}")
    rgb = require("pydicom", "medical").pixels.apply_color_lut(index, seg)[0, :3]
    return tuple((rgb >> 8 if rgb.dtype.itemsize > 1 else rgb).tolist())


def _labels(seg: Any) -> list[Label]:
    background = seg.get("PixelPaddingValue", 0) if seg.SegmentationType == "LABELMAP" else 0
    if background:
        raise ValueError(f"its background is segment {background}; number that one 0.")
    return [
        Label(
            int(item.SegmentNumber),
            name=item.get("SegmentLabel") or None,
            colour=_colour(seg, item),
            fields={x.keyword: x.value for x in item if x.keyword},
        )
        for item in seg.SegmentSequence
        if item.SegmentNumber
    ]


def _step(frames: list[dicom.Frame], heights: np.ndarray, image: Picture | None) -> float:
    """Between slices. Empty frames are left out, so their gaps are the last thing to go by."""
    first, gaps = frames[0], np.diff(np.unique(heights.round(3)))
    own = image.spacing[0] if image and image.spacing and len(image.shape) == 3 else None
    stated = first.get("SpacingBetweenSlices", "PixelMeasuresSequence")
    if own and image and image.geometry:
        across = image.geometry.affine[:3, 0]
        own = abs(across @ first.axes[2]) if abs(across @ first.axes[2]) > 0.7 * own else None
    thickness = first.get("SliceThickness", "PixelMeasuresSequence")
    least = np.ptp(heights) / round(np.ptp(heights) / gaps.min()) if len(gaps) else thickness or 1
    for step in (abs(float(x)) for x in (stated, own, least, thickness) if x):
        places = (heights - heights.min()) / step
        if np.abs(places - places.round()).max() < _SLACK and (gaps > step / 2).all():
            return step
    raise ValueError("its frames are unevenly spaced; resample it, and its series.")


def _grid(frames: list[dicom.Frame], image: Picture | None) -> tuple[np.ndarray, Geometry]:
    """The slice of each frame, and where those lie."""
    first, positions = frames[0], np.array([frame.position for frame in frames])
    if not all(np.allclose(frame.axes, first.axes, atol=1e-3) for frame in frames):
        raise ValueError("its frames differ in orientation; save each series' segments apart.")
    heights = positions @ first.axes[2]
    length = _step(frames, heights, image)
    slices = np.round((heights - heights.min()) / length).astype(int)
    origin, last = positions[slices.argmin()], positions[slices.argmax()]
    step = (last - origin) / slices.max() if slices.any() else length * first.axes[2]
    if np.abs(positions - origin - np.outer(slices, step)).max() > max(first.spacing) / 2:
        raise ValueError("its frames are shifted against each other; resample it.")
    affine = np.eye(4)
    affine[:3] = np.column_stack([step, *(first.axes[1::-1].T * first.spacing).T, origin])
    return slices, Geometry(affine, "mm", PATIENT)


def _by_reference(frames: list[dicom.Frame], image: Picture | None) -> tuple[np.ndarray, int]:
    """For frames with no position: the slice that each is derived from, and how many there are."""

    def source(frame: dicom.Frame) -> tuple[str, int]:
        items = frame.get("SourceImageSequence", "DerivationImageSequence") or [{}]
        uid, number = (items[0].get(f"Referenced{x}") for x in ("SOPInstanceUID", "FrameNumber"))
        return uid, int(number or 1) - 1

    sources = [source(frame) for frame in frames]
    order = sorted(set(sources), key=lambda x: (x[1], str(x[0])))
    if image and image.source:
        own = [x and (x.header.get("SOPInstanceUID"), x.number) for x in image.source]
        order = own if set(sources) <= set(own) else order
    return np.array([order.index(x) for x in sources]), len(order)


def _stacked(path: Path, seg: Any, options: ReadOptions) -> tuple[Planes, dict[str, Any], Any]:
    """Its planes, the fields of their place, and their shape."""
    frames, place = [dicom.Frame(path, seg, k) for k in range(seg.number_of_frames)], {}
    if any(frame.position is None for frame in frames):
        slices, count = _by_reference(frames, options.beside)
        if frames[0].millimetres:
            place = {"spacing": (1.0, *frames[0].spacing)[count == 1 :], "unit": "mm"}
    else:
        slices, geometry = _grid(frames, options.beside)
        count = int(slices.max()) + 1
        place = picture_fields(geometry, 3 if count > 1 else 2)
    shape = (count, seg.Rows, seg.Columns)
    owners = [x.get("ReferencedSegmentNumber", "SegmentIdentificationSequence") for x in frames]

    def planes(segment: int | None) -> np.ndarray:
        stored = seg.pixel_array.reshape(-1, *shape[1:])
        found = np.zeros(shape, stored.dtype)
        for index, owner in enumerate(owners):
            if segment in (None, owner):
                found[slices[index]] = np.maximum(found[slices[index]], stored[index])
        return found if count > 1 else found[0]

    return planes, place, shape[count == 1 :]


def _tiled(seg: Any, options: ReadOptions) -> tuple[Planes, dict[str, Any], Any]:
    """As :func:`_stacked`. Some writers put the origin a pixel off, so the slide's own counts."""
    shape, place, image = slides.shape_of(seg), slides.place_of(seg), options.beside
    if image and image.source and image.shape == shape and image.geometry:
        place = picture_fields(image.geometry, 2)

    def planes(segment: int | None) -> np.ndarray:
        if segment is None:
            return seg.get_total_pixel_matrix(combine_segments=True)  # type: ignore[no-any-return]
        found = seg.get_total_pixel_matrix(segment_numbers=[segment], rescale_fractional=False)
        return found[..., 0]  # type: ignore[no-any-return]

    return planes, place, shape


def _check_source(seg: Any, options: ReadOptions) -> None:
    if not (options.beside and options.beside.source):
        return
    header = next(filter(None, options.beside.source)).header
    frame = seg.get("FrameOfReferenceUID")
    shared = frame and frame == header.get("FrameOfReferenceUID")
    if not (shared or options.anywhere or header.get("SeriesInstanceUID") in series_of(seg)):
        raise ValueError(
            "it refers to another series than the image, in another frame of reference. Give its "
            "own series; or if the ids were changed, pass --match position."
        )


def _read(path: Path, options: ReadOptions) -> Picture:
    seg = require("highdicom", "medical").seg.segread(path)
    _check_source(seg, options)
    is_tiled = slides.is_tiled(seg)
    planes, place, shape = _tiled(seg, options) if is_tiled else _stacked(path, seg, options)
    labels, kind = _labels(seg), seg.SegmentationType
    check_size(shape, len(labels) if kind == "FRACTIONAL" else 1, options)
    full = seg.get("MaximumFractionalValue") or 1
    header = require("pydicom", "medical").dcmread(path, stop_before_pixels=True)
    table = LabelTable(tuple(labels), format=DICOM_SEG, fields={"header": header})
    if kind == "LABELMAP":
        return Picture(planes(None)[None], table=table, **place)
    if kind == "FRACTIONAL" and not np.isin(seg.pixel_array, (0, full)).all():
        chances = np.stack([planes(x.value) / np.float32(full) for x in labels]).clip(0, 1)
        return as_stack(Picture(chances, table=table, **place))
    layers, listed = in_layers(((x, planes(x.value) > 0) for x in labels), shape)
    return Picture(layers, table=dataclasses.replace(table, labels=listed), **place)


def read(path: Path, options: ReadOptions) -> Picture:
    """Segments with fractions give a plane of probabilities each."""
    with dicom.plainly():
        return _read(path, options)
