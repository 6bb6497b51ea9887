"""The labels of many files as classes, which mean the same in all of them."""

import dataclasses

import numpy as np

from .._io.companions import as_one_layer
from .._io.labels.stacks import stack_in_layers
from .._io.picture import Picture
from .._io.segmentations.polygons import classes_of
from .._io.table import COCO, FOLDER, YOLO, Label, lists_labels
from .._labels import label_values


class Classes:
    """Annotations and the files of a folder count from 1 for each image, so their names decide."""

    def __init__(self) -> None:
        self.named: dict[int, Label] = {}

    def _value(self, name: str, wanted: int) -> int:
        known = {x.name: value for value, x in self.named.items()}
        if name not in known:
            known[name] = max(self.named) + 1 if wanted in self.named else wanted
            self.named[known[name]] = Label(known[name], name=name)
        return known[name]

    def of(self, found: Picture) -> Picture:
        """With one layer, or with scores that compete."""
        table = found.table
        if table is None or not lists_labels(table):
            return found
        if found.pixels.dtype.kind == "f" and table.stacked:
            found = stack_in_layers(dataclasses.replace(found, pixels=found.pixels > 0))
        if found.pixels.dtype.kind == "f":
            return found
        if table.format not in (COCO, YOLO, FOLDER):
            self.named = {x.value: x for x in table.labels if x.name or x.colour} | self.named
            return as_one_layer(found)
        pairs = zip(table.labels, classes_of(table.labels, table, objects=False), strict=True)
        values = {x.value: self._value(name, number + 1) for x, (number, name) in pairs}
        found = as_one_layer(found)
        present = label_values(found.pixels)
        classes = np.array([values.get(value, 0) for value in present.tolist()])
        return dataclasses.replace(found, pixels=classes[np.searchsorted(present, found.pixels)])
