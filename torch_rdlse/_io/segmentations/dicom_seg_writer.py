"""Writing DICOM-SEG through highdicom, so that it refers to its source series."""

import copy
from pathlib import Path
from typing import Any

import numpy as np

from ..._files import atomic
from ..._version import __version__
from ..formats import dicom, slides
from ..labels.layers import merged, overlap
from ..names import printable
from ..picture import Picture, require
from ..table import DICOM_SEG, Label, fields_for

MAX_NAME = 64
_PRODUCT = "torch-rdlse"
# highdicom copies these, and anonymisers drop them.
_MAY_BE_EMPTY = (
    *("PatientID", "PatientName", "PatientBirthDate", "PatientSex", "StudyID", "StudyDate"),
    *("StudyTime", "AccessionNumber", "ReferringPhysicianName"),
)


def kind_of(picture: Picture) -> str:
    """That of the file that the labels came from, or else the one that most readers know."""
    kind = fields_for(picture.table, DICOM_SEG).get("header", {}).get("SegmentationType", "BINARY")
    return "BINARY" if kind == "LABELMAP" and overlap(picture.pixels) else str(kind)


def check_source(picture: Picture) -> None:
    """Refuse an image that a segmentation could not refer to."""
    require("highdicom", "medical")
    if picture.timed:
        raise ValueError("DICOM-SEG is not written for a time-lapse; give -o another format.")
    if not (picture.source or (fields_for(picture.table, DICOM_SEG) and picture.origin)):
        raise ValueError(
            "DICOM-SEG refers to DICOM images, and this is none; give the series as the image, or "
            "give -o another format."
        )


def _description(label: Label, number: int, is_own: bool) -> Any:
    hd, codes = require("highdicom", "medical"), require("pydicom.sr.codedict", "medical").codes
    name = printable(label.name or f"Label {label.value}").replace("\\", "/")[:MAX_NAME]
    algorithm = hd.AlgorithmIdentificationSequence(
        _PRODUCT, codes.DCM.AdaptiveFiltering, __version__
    )
    found = hd.seg.SegmentDescription(
        number, name, codes.SCT.Tissue, codes.SCT.Tissue, "SEMIAUTOMATIC", algorithm
    )
    if is_own and label.fields:
        del found.SegmentAlgorithmName, found.SegmentationAlgorithmIdentificationSequence
        found.update(copy.deepcopy(label.fields) | {"SegmentNumber": number, "SegmentLabel": name})
    if label.colour:
        colours, own = hd.color.CIELabColor, found.get("RecommendedDisplayCIELabValue")
        if not own or tuple(colours.from_dicom_value(own).to_rgb(clip=True)) != label.colour[:3]:
            found.RecommendedDisplayCIELabValue = list(colours.from_rgb(*label.colour[:3]).value)
    return found


def _pixels(picture: Picture, labels: list[Label], chances: np.ndarray | None) -> np.ndarray:
    """``(slices, rows, columns)`` segment numbers, or with a last axis for the segments."""
    layers, kind = (
        picture.pixels.reshape(len(picture.pixels), -1, *picture.shape[-2:]),
        kind_of(picture),
    )
    if kind == "LABELMAP":
        return merged(layers).astype(np.min_scalar_type(max(x.value for x in labels)))
    if kind == "FRACTIONAL" and chances is not None:
        return np.moveaxis(chances.reshape(layers.shape), 0, -1)
    if overlap(layers):
        return np.stack([layers[x.layer] == x.value for x in labels], -1)
    flat, numbers = merged(layers), {x.value: k for k, x in enumerate(labels, 1)}
    values = np.array(sorted({0, *numbers}))
    table = np.array([numbers.get(x, 0) for x in values.tolist()], np.min_scalar_type(len(labels)))
    return table[np.searchsorted(values, flat)]


def _on_its_images(pixels: np.ndarray, frames: list[Any]) -> dict[str, Any]:
    """highdicom takes the frames of one file in their own order."""
    order = sorted((k for k, x in enumerate(frames) if x), key=lambda k: frames[k].number)
    headers = list({id(frames[k].header): frames[k].header for k in order}.values())
    return {"source_images": headers, "pixel_array": pixels[order]}


def _on_its_own(pixels: np.ndarray, picture: Picture, header: Any) -> dict[str, Any]:
    """With no images at hand, the segmentation that was read stands in for them."""
    hd, geometry = require("highdicom", "medical"), picture.geometry
    assert geometry is not None
    affine, system = geometry.affine, "PATIENT"
    if len(affine) == 3:
        affine, system = np.eye(4)[:, [2, 0, 1, 3]], "SLIDE"
        affine[:2, 1:] = geometry.affine[:2]
    channels = {"SegmentNumber": list(range(1, pixels.shape[-1] + 1))} if pixels.ndim > 3 else None
    volume = hd.Volume(pixels, affine, system, header.get("FrameOfReferenceUID"), channels)
    return {"source_images": [header], "pixel_array": volume}


def _refer_like(seg: Any, header: Any) -> None:
    """To the series of the segmentation that stood in, and not to that itself."""
    for keyword in ("ReferencedSeriesSequence", "SourceImageSequence"):
        seg.pop(keyword, None)
        if keyword in header:
            setattr(seg, keyword, header.get(keyword))
    for frame in seg.get("PerFrameFunctionalGroupsSequence", []):
        frame.DerivationImageSequence = []


def write(path: Path, picture: Picture, chances: np.ndarray | None = None) -> None:
    """``chances`` has a plane for each layer, for a file that had fractions."""
    hd, kind = require("highdicom", "medical"), kind_of(picture)
    check_source(picture)
    labels = list(picture.labels.values()) or [Label(1)]
    header = fields_for(picture.table, DICOM_SEG).get("header", {})
    if kind == "LABELMAP":
        labels.sort(key=lambda label: label.value)
    numbers = [x.value if kind == "LABELMAP" else k for k, x in enumerate(labels, 1)]
    with dicom.plainly():
        pixels = _pixels(picture, labels, chances)
        if picture.source:
            options = _on_its_images(pixels, picture.source)
        else:
            options = _on_its_own(pixels, picture, header)
        for image in options["source_images"]:
            image.update({key: None for key in _MAY_BE_EMPTY if key not in image})
        seg = hd.seg.Segmentation(
            **options,
            segmentation_type=kind,
            segment_descriptions=[
                _description(x, number, bool(header))
                for x, number in zip(labels, numbers, strict=True)
            ],
            series_instance_uid=hd.UID(),
            series_number=int(header.get("SeriesNumber") or 99) + 1,
            sop_instance_uid=hd.UID(),
            instance_number=1,
            manufacturer=_PRODUCT,
            manufacturer_model_name=_PRODUCT,
            software_versions=__version__,
            device_serial_number="0",
            fractional_type=header.get("SegmentationFractionalType") or "PROBABILITY",
            tile_pixel_array=slides.is_tiled(options["source_images"][0]),
        )
        seg.SpecificCharacterSet = "ISO_IR 192"  # UTF-8, for any name
        for keyword in ("SeriesDescription", "ContentLabel", "ContentDescription"):
            if header.get(keyword):
                setattr(seg, keyword, header.get(keyword))
        if not picture.source:
            _refer_like(seg, header)
        with atomic(path) as draft:
            seg.save_as(draft)
