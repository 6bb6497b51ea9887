"""What a label file says about its labels, whatever its format."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

SLICER, NIFTI_TABLE, DICOM_SEG, NGFF = "3D Slicer", "NIfTI", "DICOM-SEG", "OME-Zarr"
COCO, YOLO, FOLDER, NUMPY = "COCO", "YOLO", "folder", "NumPy"
STORED_VALUE = "LabelValue"  # the field of a label whose value had to change, as Slicer names it


class Colours(NamedTuple):
    """How a file shows its labels.

    Attributes:
        table: RGB or RGBA, by label.
        indexed: Whether it stores the labels and a palette, and not the colours themselves.
    """

    table: dict[int, tuple[int, ...]]
    indexed: bool


def is_white(label: int, colours: Colours) -> bool:
    return not colours.indexed and colours.table.get(label) in ((2**8 - 1,) * 3, (2**16 - 1,) * 3)


def background_of(labels: Any, colours: Colours | None) -> int:
    """0; but white, in a picture of colours that has no black or is mostly white."""
    for name in colours.table if colours else ():
        if colours and is_white(name, colours):
            return name if 0 not in colours.table or (labels == name).mean() > 0.5 else 0
    return 0


@dataclass(frozen=True)
class Label:
    """A class, a segment or an annotated object.

    Attributes:
        value: Of its pixels. No other label has it, in any layer.
        name: None if the file gives none.
        colour: RGB or RGBA, from 0 to 255; None if the file gives none.
        layer: The channel of the pixels that holds it. Labels that overlap are in different ones.
        fields: What else the file gave it, such as an id or a code, by the format's own names.
    """

    value: int
    _: KW_ONLY
    name: str | None = None
    colour: tuple[int, ...] | None = None
    layer: int = 0
    fields: dict[str, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class LabelTable:
    """The labels that a file lists. Some may have no pixels.

    Attributes:
        labels: In the file's order.
        format: Whose ``fields`` these are, such as ``"COCO"``. Only that format gets them back.
        stacked: Whether each label has a plane of its own in the file.
        fields: What else the file as a whole gave.
    """

    labels: tuple[Label, ...] = ()
    _: KW_ONLY
    format: str | None = None
    stacked: bool = False
    fields: dict[str, Any] = field(default_factory=dict, repr=False)


def lists_labels(table: LabelTable | None) -> bool:
    """Whether the file declares its labels, if need be that it has none."""
    return table is not None and (bool(table.labels) or table.format in (COCO, YOLO))


def fields_for(table: LabelTable | None, name: str) -> dict[str, Any]:
    """Those of the file as a whole, if it had this format."""
    return table.fields if table and table.format == name else {}
