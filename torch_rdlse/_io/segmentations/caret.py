"""The label table in a NIfTI extension, as Connectome Workbench and TotalSegmentator write it."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any
from xml.etree import ElementTree

from ..labels.colours import default_colour
from ..names import printable
from ..table import NIFTI_TABLE, Label, LabelTable, fields_for

_CARET = 30  # the code of such an extension
_BANDS = ("Red", "Green", "Blue", "Alpha")

Extension = tuple[int, bytes]


def _labels(content: bytes) -> tuple[Label, ...]:
    labels = {}
    for entry in ElementTree.fromstring(content.rstrip(b"\0 ")).iterfind(".//LabelTable/Label"):
        value = int(entry.get("Key") or entry.get("Index") or "")
        bands = [min(max(float(x), 0), 1) for band in _BANDS if (x := entry.get(band))]
        colour = tuple(round(255 * x) for x in bands) if len(bands) > 2 else None
        labels[value] = Label(value, name=(entry.text or "").strip() or None, colour=colour)
    return tuple(label for label in labels.values() if label.value)


def table_in(extensions: Iterable[Extension]) -> LabelTable | None:
    for code, content in extensions:
        if b"<LabelTable" in content:
            try:
                labels = _labels(content)
            except (ElementTree.ParseError, ValueError) as error:
                warnings.warn(f"Its label table is damaged, and left out: {error}.", stacklevel=2)
                return None
            return LabelTable(labels, format=NIFTI_TABLE, fields={"extension": (code, content)})
    return None


def _looks(labels: Iterable[Label]) -> list[Any]:
    return [(x.value, x.name, x.colour) for x in labels if x.name or x.colour]


def extension_of(labels: Sequence[Label], table: LabelTable | None) -> Extension:
    """The one that was read, if it still holds."""
    own = fields_for(table, NIFTI_TABLE).get("extension")
    if own and _looks(_labels(own[1])) == _looks(labels):
        return own  # type: ignore[no-any-return]
    root = ElementTree.Element("CaretExtension")
    volume = ElementTree.SubElement(root, "VolumeInformation", Index="0")
    listed = ElementTree.SubElement(volume, "LabelTable")
    for label in labels:
        colour = (*(label.colour or default_colour(label.value)), 255)
        bands = {band: f"{x / 255:.6g}" for band, x in zip(_BANDS, colour, strict=False)}
        entry = ElementTree.SubElement(listed, "Label", {"Key": str(label.value)} | bands)
        entry.text = printable(label.name or "")
    ElementTree.SubElement(volume, "VolumeType").text = "Label"
    return _CARET, ElementTree.tostring(root, "UTF-8", xml_declaration=True)
