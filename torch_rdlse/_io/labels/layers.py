"""Labels that may overlap, as a few label maps: ``(L, *S)`` values that are 0 or some label's."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._labels import label_values
from ..picture import Picture
from ..table import STORED_VALUE, Label, LabelTable

Box = tuple[slice, ...]


def in_layers(
    masks: Iterable[tuple[Label, np.ndarray]], shape: Sequence[int]
) -> tuple[np.ndarray, tuple[Label, ...]]:
    """Each Boolean mask goes into the first layer that has room. One at a time is held."""
    layers, labels = [np.zeros(shape, np.uint8)], []
    for label, mask in masks:
        index = next((k for k, x in enumerate(layers) if not x[mask].any()), len(layers))
        if index == len(layers):
            layers.append(np.zeros(shape, np.uint8))
        depth = np.result_type(layers[index], np.min_scalar_type(label.value))
        layers[index] = layers[index].astype(depth, copy=False)
        layers[index][mask] = label.value
        labels.append(dataclasses.replace(label, layer=index))
    return np.stack(layers), tuple(labels)


def values_in(layer: np.ndarray) -> list[int]:
    return [int(value) for value in label_values(layer) if value]


def with_distinct_values(
    layers: np.ndarray, listed: Iterable[Label] = ()
) -> tuple[np.ndarray, tuple[Label, ...]]:
    """From layers that each count by themselves. A value that is taken becomes the next free."""
    labels = list(listed)
    known = {(x.layer, x.value) for x in labels}
    present = ((index, value) for index, layer in enumerate(layers) for value in values_in(layer))
    labels += [Label(value, layer=index) for index, value in present if (index, value) not in known]
    taken, top = set[int](), max((x.value for x in labels), default=0)
    found = layers.astype(np.result_type(layers, np.min_scalar_type(top + len(labels))))
    for k, label in enumerate(labels):
        if label.value in taken:
            top, fields = top + 1, label.fields | {STORED_VALUE: str(label.value)}
            found[label.layer][layers[label.layer] == label.value] = top
            labels[k] = dataclasses.replace(label, value=top, fields=fields)
        taken.add(labels[k].value)
    return found, tuple(labels)


def with_stored_values(layers: np.ndarray, labels: Iterable[Label]) -> np.ndarray:
    """The inverse of :func:`with_distinct_values`, where no two labels of a layer then clash."""
    found = layers.copy()
    for label in labels:
        stored, layer = int(label.fields.get(STORED_VALUE, label.value)), found[label.layer]
        if stored != label.value and not (layer == stored).any():
            layer[layer == label.value] = stored
    return found


def regions(layers: np.ndarray, background: Any = 0) -> Iterator[tuple[int, Box, np.ndarray]]:
    """Each label that occurs: its value, its box, and its mask within that."""
    from scipy.ndimage import find_objects

    for layer in layers:
        values = label_values(layer)
        boxes = find_objects(np.searchsorted(values, layer) + 1)
        for value, box in zip(values, boxes, strict=True):
            if value != background:
                yield int(value), box, layer[box] == value


def overlap(layers: np.ndarray) -> bool:
    return len(layers) > 1 and bool((np.count_nonzero(layers, 0) > 1).any())


def merged(layers: np.ndarray) -> np.ndarray:
    """One ``(*S)`` label map, in which the smaller label lies on top."""
    if len(layers) == 1:
        return layers[0]
    found = np.zeros_like(layers[0])
    for value, box, mask in sorted(regions(layers), key=lambda x: -np.count_nonzero(x[2])):
        found[box][mask] = value
    return found


def flattened(picture: Picture) -> Picture:
    """With one layer."""
    if picture.timed or len(picture.pixels) == 1:
        return picture
    table = picture.table or LabelTable()
    labels = tuple(dataclasses.replace(x, layer=0) for x in table.labels)
    table = dataclasses.replace(table, labels=labels, stacked=False)
    return dataclasses.replace(picture, pixels=merged(picture.pixels)[None], table=table)


def layers_of(picture: Picture) -> list[Picture]:
    """Each layer, or each plane of a stack of scores, with its own labels."""
    table = picture.table
    if table is None or picture.timed or (picture.pixels.dtype.kind == "f" and not table.stacked):
        return [picture]
    return [
        dataclasses.replace(
            picture,
            pixels=layer[None],
            table=dataclasses.replace(table, labels=tuple(x for x in table.labels if x.layer == k)),
        )
        for k, layer in enumerate(picture.pixels)
    ]


def keeping(found: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Refined layers in which no label is lost, and one that lay within another still does."""
    found = found.astype(np.result_type(found, given))
    for layer, before in zip(found, given, strict=True):
        while len(lost := np.setdiff1d(values_in(before), values_in(layer))):
            np.copyto(layer, before, where=np.isin(before, lost))
    if len(given) == 1:
        return found
    after = {value: (box, mask) for value, box, mask in regions(found)}
    grown = found.copy()
    for value, box, mask in regions(given):
        for layer, before in zip(grown, given, strict=True):
            under = before[box][mask]
            if under[0] not in (0, value) and (under == under[0]).all():
                layer[after[value][0]][after[value][1]] = under[0]
    return grown if len(list(regions(grown))) == len(after) else found
