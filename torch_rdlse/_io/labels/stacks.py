"""Planes that each hold a mask of their own, and no class that competes with the others."""

import dataclasses
from typing import Any

import numpy as np

from ..picture import Picture
from ..table import Label, LabelTable
from .constants import LABELS
from .layers import in_layers, overlap, values_in, with_distinct_values


def adds_up(planes: np.ndarray) -> bool:
    """Whether they are the probabilities of classes, or one-hot."""
    return len(planes) > 1 and bool(np.abs(planes.sum(0) - 1.0).max() <= LABELS.sum_tolerance)


def are_masks(planes: np.ndarray) -> bool:
    """Whether all hold 0 and the same other value, and are not one-hot."""
    top = planes.max()
    is_binary = len(planes) > 1 and top > 0 and ((planes == 0) | (planes == top)).all()
    return bool(is_binary) and not adds_up(planes)


def are_layers(planes: np.ndarray) -> bool:
    """Whether they hold labels, and no two of them the same one."""
    if len(planes) == 1 or planes.dtype.kind not in "iu" or planes.min() < 0 or planes.max() < 2:
        return False
    values = [value for plane in planes for value in values_in(plane)]
    return len(values) == len(set(values))


def are_independent(planes: np.ndarray) -> bool:
    """Whether they are probabilities of which none is the background's, or one lies in another."""
    if len(planes) == 1 or planes.dtype.kind != "f" or adds_up(planes):
        return False
    if not 0 <= planes.min() <= planes.max() <= 1:
        return False
    masks = planes > 0.5
    claims = masks.sum(0)
    nested = any(2 * np.count_nonzero(claims[x] > 1) > np.count_nonzero(x) for x in masks)
    return bool(nested or np.count_nonzero(planes.sum(0) < 0.5) > np.count_nonzero(masks[0]))


def as_stack(picture: Picture) -> Picture:
    """With a label for each plane, counted from 1 unless its table lists as many."""
    table = picture.table or LabelTable()
    labels = list(table.labels)
    if len(labels) != len(picture.pixels):
        labels = [Label(k + 1) for k in range(len(picture.pixels))]
    labels = [dataclasses.replace(x, layer=k) for k, x in enumerate(labels)]
    table = dataclasses.replace(table, labels=tuple(labels), stacked=True)
    return dataclasses.replace(picture, table=table)


def stack_in_layers(picture: Picture) -> Picture:
    """Of masks, or of probabilities."""
    planes, table = picture.pixels, as_stack(picture).table or LabelTable()
    white: Any = planes.max() if are_masks(planes) else True
    masks = ((x, planes[x.layer] > white / 2) for x in table.labels)
    layers, labels = in_layers(masks, picture.shape)
    table = dataclasses.replace(table, labels=labels, fields=table.fields | {"white": white})
    return dataclasses.replace(picture, pixels=layers, table=table, colours=None)


def unstacked(picture: Picture) -> Picture:
    """Masks that do not overlap, as a label map that is written as one."""
    if not (picture.table and picture.table.stacked and len(picture.pixels) == 1):
        return picture
    return dataclasses.replace(picture, table=dataclasses.replace(picture.table, stacked=False))


def planes_in_layers(picture: Picture) -> Picture | None:
    """If its planes are masks, or label maps that overlap."""
    planes, table = picture.pixels, picture.table or LabelTable()
    if table.stacked or are_masks(planes) or are_independent(planes):
        return stack_in_layers(picture)
    if planes.dtype.kind not in "iu" or planes.min() < 0 or not overlap(planes):
        return None
    layers, found = with_distinct_values(planes)
    labels = {x.value: x for x in table.labels}
    for x in found:
        own = labels.get(x.value, x)
        labels[x.value] = dataclasses.replace(own, layer=x.layer)
    table = dataclasses.replace(table, labels=tuple(labels.values()))
    return dataclasses.replace(picture, pixels=layers, table=table, colours=None)
