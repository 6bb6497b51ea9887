"""How a prediction or a label file was read, in words."""

import dataclasses

from ..._labels import label_values
from ..names import printable, some
from ..picture import Picture
from ..table import COCO, FOLDER, NUMPY, YOLO, Label, background_of
from .layers import overlap


def _shown(value: int, picture: Picture) -> str:
    colours = picture.colours
    if colours and not colours.indexed and value in colours.table:
        return "#" + "".join(f"{x:02x}" for x in colours.table[value][:3])
    return str(value)


def _named(label: Label, picture: Picture) -> str:
    value = _shown(label.value, picture)
    return f"{value} ({printable(label.name)})" if label.name else value


def _kind(picture: Picture, count: int) -> str:
    table = picture.table
    if table and table.format in (COCO, YOLO):
        return f"{table.format} annotations"
    if table and table.format == FOLDER:
        return "a file for each label"
    if table and table.labels and table.format not in (None, NUMPY):
        return f"labels with a table ({table.format})"
    if table and table.stacked:
        return "a stack of masks"
    return "a label map" if count > 1 else "a mask"


def labels_in_words(
    picture: Picture, labels: list[Label], has_background: bool, background: int = 0
) -> str:
    """Its kind, these labels, and its background."""
    names = some([_named(x, picture) for x in labels])
    listed = f"label{'s' * (len(labels) > 1)} {names}" if labels else "no label"
    if not picture.timed and len(picture.pixels) > 1:
        listed += f", in {len(picture.pixels)} layers{' that overlap' * overlap(picture.pixels)}"
    shown = _shown(background, picture)
    rest = f"background {shown}" if has_background else f"no background (no pixel is {shown})"
    return f"{_kind(picture, len(labels))}; {listed}; {rest}"


def with_labels_described(picture: Picture) -> Picture:
    """For whole labels."""
    values = set(label_values(picture.pixels).tolist())
    background = background_of(picture.pixels, picture.colours)
    labels = [x for x in picture.labels.values() if x.value in values]
    words = labels_in_words(picture, labels, background in values, background)
    return dataclasses.replace(picture, reading=words)


def with_scores_described(picture: Picture, kind: str) -> Picture:
    """``kind`` is "probability" or "logits"."""
    count, table = picture.pixels.shape[int(picture.timed)], picture.table
    if table and table.stacked:
        names = some([_named(x, picture) for x in table.labels])
        labels = f"labels {names}, each with a plane of its own; background where none is likely"
    elif count == 1:
        labels = f"label 1 above {0 if kind == 'logits' else 'a half'}; background below"
    else:
        labels = f"{count} competing classes, 0 to {count - 1}; background 0"
    words = kind.replace("probability", "probabilities")
    return dataclasses.replace(picture, reading=f"{words}; {labels}")
