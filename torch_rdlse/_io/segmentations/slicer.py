"""3D Slicer's segments, among the fields of a NRRD header."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from ..labels.colours import default_colour
from ..labels.layers import regions, with_distinct_values, with_stored_values
from ..picture import Picture
from ..table import SLICER, STORED_VALUE, Label, LabelTable, fields_for

SUFFIX = ".seg.nrrd"


def _colour(text: str | None) -> tuple[int, ...] | None:
    return tuple(round(255 * min(max(float(x), 0), 1)) for x in text.split()[:3]) if text else None


def _label(index: int, fields: dict[str, str], layers: int) -> Label:
    """Before version 4.11, each segment had a layer of its own and the value 1."""
    try:
        value = int(fields.get(STORED_VALUE, 1))
        layer = int(fields.pop("Layer", 0 if STORED_VALUE in fields else index))
        colour = _colour(fields.get("Color"))
    except ValueError as error:
        raise ValueError(f"the header of its segment {index} is damaged: {error}.") from error
    if not 0 <= layer < layers or value < 1:
        raise ValueError(
            f"its segment {index} has the value {value} in layer {layer}, and the file has "
            f"{layers}; save it again from 3D Slicer."
        )
    fields.pop("Extent", None)
    return Label(value, name=fields.pop("Name", None), colour=colour, layer=layer, fields=fields)


def with_segments(picture: Picture, header: dict[str, str]) -> Picture:
    """If the header lists any."""
    segments: dict[int, dict[str, str]] = {}
    for key, text in header.items():
        if found := re.fullmatch(r"Segment(\d+)_(.+)", key):
            segments.setdefault(int(found[1]), {})[found[2]] = text
    if not segments or picture.pixels.dtype.kind == "f":
        return picture
    listed = [_label(k, segments[k], len(picture.pixels)) for k in sorted(segments)]
    layers, labels = with_distinct_values(picture.pixels, listed)
    fields = {key: text for key, text in header.items() if key.startswith("Segmentation_")}
    table = LabelTable(labels, format=SLICER, fields=fields)
    return dataclasses.replace(picture, pixels=layers, table=table)


def stored(
    layers: np.ndarray, labels: Sequence[Label], table: LabelTable | None
) -> tuple[np.ndarray, dict[str, str]]:
    """The layers as Slicer numbers them, and the fields of the header."""
    is_own = table is not None and table.format == SLICER
    found = with_stored_values(layers, labels) if is_own else layers
    places = {value: (box, mask) for value, box, mask in regions(layers)}
    header = {
        "Segmentation_ContainedRepresentationNames": "Binary labelmap|",
        "Segmentation_MasterRepresentation": "Binary labelmap",
        **fields_for(table, SLICER),
        "Segmentation_ReferenceImageExtentOffset": "0 0 0",
    }
    for index, label in enumerate(labels):
        own = {"ID": f"Segment_{label.value}", "Tags": ""} | (label.fields if is_own else {})
        value, ends = label.value, [(0, -1)] * 3
        if value in places:
            box, mask = places[value]
            value = found[label.layer][box][mask][0]
            ends = [*((x.start, x.stop - 1) for x in box[::-1]), (0, 0)][:3]
        elif (
            is_own and not (found[label.layer] == (was := int(own.get(STORED_VALUE, value)))).any()
        ):
            value = was
        colour = (label.colour or default_colour(label.value))[:3]
        if _colour(own.get("Color")) != colour:
            own["Color"] = " ".join(f"{x / 255:.6g}" for x in colour)
        own |= {"Name": label.name or f"Segment_{label.value}", STORED_VALUE: str(value)}
        own |= {"Layer": str(label.layer), "Extent": " ".join(map(str, np.ravel(ends)))}
        header |= {f"Segment{index}_{key}": text for key, text in own.items()}
    return found, header
