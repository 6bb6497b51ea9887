"""What each format holds of a set of labels."""

from pathlib import Path

import numpy as np

from .formats import raster
from .labels.layers import merged, overlap, values_in
from .names import titles
from .picture import ITK, NIFTI, RASTER, TIFF, Colours, Picture, suffix
from .segmentations import coco, dicom_seg_writer, slicer, yolo
from .segmentations.dicom_seg_writer import MAX_NAME
from .table import COCO, DICOM_SEG, NGFF, NUMPY, SLICER, YOLO, Label, fields_for, lists_labels

TIME_LAPSES = (*TIFF, ".npy", ".npz", ".nii", ".nii.gz")
ANY_ARRAY = (*TIME_LAPSES, *ITK)
PICTURES = tuple(kind for kind in RASTER if kind not in (".jpg", ".jpeg"))
ANNOTATIONS = (coco.SUFFIX, yolo.SUFFIX)
MASKS = (*PICTURES, *ANY_ARRAY, slicer.SUFFIX, ".dcm", *ANNOTATIONS)

_NAMED = (*NIFTI, ".nrrd", ".dcm", coco.SUFFIX)
_COLOURED = (*NIFTI, ".nrrd", ".dcm")
# Whose fields each format takes back, and what those are
_FIELDS = {
    SLICER: (".nrrd", "the segments' ids and terminology"),
    DICOM_SEG: (".dcm", "the segments' codes"),
    COCO: (coco.SUFFIX, "the annotations' ids and fields"),
    YOLO: (yolo.SUFFIX, "the objects' classes"),
    NGFF: (".zarr", "the labels' properties"),
}


def kind_of(path: Path) -> str:
    """As ``suffix``, with the formats of annotations."""
    return suffix(path) or next((x for x in ANNOTATIONS if path.name.lower().endswith(x)), "")


def palette_for(picture: Picture) -> Colours | None:
    """How a picture of its labels shows them: as they came, or in their table's colours."""
    labels = list(picture.labels.values()) if lists_labels(picture.table) else []
    if picture.colours or not any(x.colour for x in labels):
        return picture.colours
    table = {0: (0, 0, 0)} | {x.value: x.colour[:3] for x in labels if x.colour}
    return Colours(table, True) if 0 < min(table.keys() - {0}) <= max(table) < 256 else None


def _check_values(path: Path, picture: Picture, labels: list[Label]) -> None:
    kind, values = kind_of(path), np.array([0, *(x.value for x in labels)], object)
    depth = np.result_type(np.min_scalar_type(values.min()), np.min_scalar_type(values.max()))
    if kind in PICTURES and not raster.can_hold(kind, depth, picture.colours):
        raise ValueError(
            f"{path.name} cannot hold these labels; use one of {', '.join(ANY_ARRAY)}."
        )
    if kind in PICTURES and overlap(picture.pixels):
        shown = values_in(merged(picture.pixels))
        present = {value for layer in picture.pixels for value in values_in(layer)}
        if hidden := [x for x in labels if x.value in present and x.value not in shown]:
            raise ValueError(
                f"{path.name} cannot hold overlaps, and others would hide all of "
                f"{titles(hidden)}; use .npz, .tif or .seg.nrrd."
            )


def check_grid(path: Path, image: Picture) -> None:
    """Refuse a format that cannot hold any mask of this image."""
    kind = kind_of(path)
    if kind == ".dcm":
        return dicom_seg_writer.check_source(image)
    if image.timed and kind not in TIME_LAPSES:
        raise ValueError(f"a time-lapse's mask must be one of {', '.join(TIME_LAPSES)}.")
    if len(image.shape) == 3 and kind not in ANY_ARRAY:
        raise ValueError(f"a volume's mask must be one of {', '.join(ANY_ARRAY)}.")


def _keeps_names(kind: str, picture: Picture) -> bool:
    if kind == yolo.SUFFIX:
        return picture.table is not None and picture.table.format in (COCO, YOLO)
    return kind in _NAMED or (kind == ".npz" and is_named_archive(picture))


def _keeps_values(kind: str, picture: Picture, labels: list[Label]) -> bool:
    if kind == ".webp":
        return not ((palette := palette_for(picture)) and palette.indexed)
    renumbers = kind == ".dcm" and dicom_seg_writer.kind_of(picture) != "LABELMAP"
    renumbers |= kind == ".npz" and is_named_archive(picture)
    return not renumbers or [x.value for x in labels] in ([255], [*range(1, len(labels) + 1)])


def _overlaps_become(kind: str, picture: Picture) -> str | None:
    if picture.timed or not overlap(picture.pixels):
        return None
    if kind in PICTURES:
        return "overlaps, so the smaller label lies on top"
    is_stack = (picture.table and picture.table.stacked) or (
        kind == ".npz" and is_named_archive(picture)
    )
    if kind in ANY_ARRAY and kind != ".nrrd" and not is_stack:
        return f"overlaps in one label map, so it gets an axis for {len(picture.pixels)} layers"
    return None


def losses(path: Path, picture: Picture, *, split: bool = False) -> list[str]:
    """What a file of this name cannot hold of a picture's labels; or if ``split``, a file for each.

    Raises:
        ValueError: If it would lose a whole label.
    """
    kind, labels = "" if split else kind_of(path), list(picture.labels.values())
    home, fields = _FIELDS.get((picture.table and picture.table.format) or "", (kind, ""))
    is_flat = picture.timed or not overlap(picture.pixels)
    has_palette = (kind in PICTURES or (kind in TIFF and is_flat)) and palette_for(picture)
    has_colours = has_palette or (
        kind in _COLOURED and (kind == ".dcm" or lists_labels(picture.table))
    )
    longest = max((len(x.name or "") for x in labels), default=0)
    lost = {
        "the labels' names": longest and not (split or _keeps_names(kind, picture)),
        f"more than {MAX_NAME} letters of a name": kind == ".dcm" and longest > MAX_NAME,
        "the labels' colours": any(x.colour for x in labels) and not has_colours,
        "the labels' values": not _keeps_values(kind, picture, labels),
        fields: home != kind and any(x.fields for x in labels),
        "the archive's other arrays": kind != ".npz"
        and fields_for(picture.table, NUMPY).get("others"),
    }
    _check_values(Path() if split else path, picture, labels)
    overlaps = _overlaps_become(kind, picture)
    return [words for words, is_lost in lost.items() if is_lost] + ([overlaps] if overlaps else [])


def is_named_archive(picture: Picture) -> bool:
    """Whether an archive gets a mask under each label's name."""
    names = [x.name for x in picture.table.labels] if picture.table else []
    return len(names) > 1 and all(names) and len(set(names)) == len(names)
