"""The labels of many files as classes, which mean the same in all of them."""

import dataclasses
import math

import numpy as np

from .._io.companions import as_one_layer
from .._io.labels.layers import in_layers, overlap, values_in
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
        """With layers of classes, or with scores that compete."""
        table = found.table
        if table is None or not lists_labels(table):
            return found
        if found.pixels.dtype.kind == "f" and table.stacked:
            found = stack_in_layers(dataclasses.replace(found, pixels=found.pixels > 0))
        if found.pixels.dtype.kind == "f":
            return found
        if table.format not in (COCO, YOLO, FOLDER):
            self.named = {x.value: x for x in table.labels if x.name or x.colour} | self.named
            return found
        pairs = zip(table.labels, classes_of(table.labels, table, objects=False), strict=True)
        values = {x.value: self._value(name, number + 1) for x, (number, name) in pairs}
        present = label_values(found.pixels)
        classes = np.array([values.get(value, 0) for value in present.tolist()])
        return dataclasses.replace(found, pixels=classes[np.searchsorted(present, found.pixels)])


def layer_by_layer(true: Picture, given: Picture | None) -> list[tuple[Picture, Picture | None]]:
    """True masks and their prediction, with each class in the same layer of both.

    Classes that compete, as in scores and in a model, have one layer.
    """
    if given is None or given.pixels.dtype.kind == "f" or true.timed:
        return [(as_one_layer(true), given)]
    if not (overlap(true.pixels) or overlap(given.pixels)):
        return [(as_one_layer(true), as_one_layer(given))]

    def masks(value: int) -> tuple[Label, np.ndarray]:
        both = [(x.pixels == value).any(0).ravel() for x in (true, given)]
        return Label(value), np.concatenate(both)

    values = sorted({*values_in(true.pixels), *values_in(given.pixels)})
    size = math.prod(true.shape)
    layers, _ = in_layers(map(masks, values), [size + math.prod(given.shape)])
    return [
        (
            dataclasses.replace(true, pixels=layer[:size].reshape(1, *true.shape)),
            dataclasses.replace(given, pixels=layer[size:].reshape(1, *given.shape)),
        )
        for layer in layers
    ]
