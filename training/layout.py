"""The channels, classes and axes of a folder's data, where a config leaves them open."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .datasets import UNMARKED, Folder

_MAX_CLASSES = 32  # masks with more values are taken for objects, or for probabilities


class Layout(NamedTuple):
    channels: int
    classes: int
    ndim: int


def layout_of(root: Path, data: Any) -> Layout:
    """Of the training split. Only what the config ``data`` leaves open takes all files to read."""
    kinds = {name: data[name] for name in ("scribbles", "instances", "match")}
    folder = Folder(root / "train", channels=1, classes=1, **kinds)
    channels, values, axes = set[int](), set[float](), set[int]()
    for name in folder.names[: None if None in (data.channels, data.classes) else 1]:
        picture = folder.picture(name)
        channels.add(len(picture.pixels))
        axes.add(len(picture.shape))
        if data.classes is None and not data.instances and len(values) <= _MAX_CLASSES:
            values |= set(np.unique(folder.mask(name, picture).pixels).tolist())
    if len(axes) > 1:
        raise ValueError(f"{root / 'train'} holds both images and volumes; train on one kind.")
    values -= {UNMARKED} if data.scribbles else set()
    is_counted = bool(values) and values <= set(range(_MAX_CLASSES))
    count = int(max(values)) + 1 if is_counted else len(values)
    # A model of pictures takes colour, so that it serves both kinds and an export has one shape.
    is_grey = channels == {1} and axes == {2}
    return Layout(
        3 if is_grey else max(channels), count if 2 < count <= _MAX_CLASSES else 1, axes.pop()
    )
