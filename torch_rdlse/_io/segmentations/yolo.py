"""YOLO's polygons: a line for each object, with its class and its points as shares of the image."""

import dataclasses
from pathlib import Path

import numpy as np

from ..._files import atomic
from ..formats.tags import ORIENTATION
from ..labels.layers import in_layers
from ..names import printable
from ..picture import Picture, ReadOptions, require
from ..table import COCO, YOLO, Label, LabelTable
from .polygons import classes_of, filled, joined, rings_of

SUFFIX, CLASSES = ".txt", "classes.txt"
_OVERHANG = 0.5  # of the image: how far beyond its edge a point may lie


def is_yolo(path: Path) -> bool:
    return path.name.lower().endswith(SUFFIX) and path.name != CLASSES and not path.is_dir()


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text("utf-8-sig").splitlines()
    except UnicodeDecodeError as error:
        raise ValueError(f"{path.name} is no text in UTF-8; save it as that.") from error


def _names_in_yaml(path: Path) -> dict[int, str]:
    yaml = require("yaml", "detection")
    try:  # this loader makes text of all, so that a class named "no" stays so
        content = yaml.load(path.read_bytes(), yaml.BaseLoader)
        names = content.get("names", {}) if isinstance(content, dict) else {}
        pairs = enumerate(names) if isinstance(names, list) else names.items()
        return {int(number): str(name) for number, name in pairs}
    except (yaml.YAMLError, ValueError, AttributeError) as error:
        reason = " ".join(str(error).split())
        raise ValueError(f"the names in {path} cannot be read: {reason}") from error


def _names(folder: Path) -> tuple[dict[int, str], bool]:
    """From the nearest table of a data set, and whether that is a list in the folder itself."""
    for place in (folder, *folder.parents[:2]):
        if (place / CLASSES).is_file():
            names = (line.strip() for line in _lines(place / CLASSES))
            return dict(enumerate(filter(None, names))), place == folder
        tables = sorted(place.glob("*.y*ml"), key=lambda x: (not x.name.startswith("data"), x))
        for path in (x for x in tables if x.name.startswith("data") or b"names:" in x.read_bytes()):
            if found := _names_in_yaml(path):
                return found, False
    return {}, False


def _parsed(line: str) -> tuple[int, np.ndarray, list[str]]:
    """The class, the ring, and the confidence if there is one."""
    words = line.split()
    try:
        number, *values = map(float, words)
    except ValueError:
        raise ValueError("is not numbers with spaces between") from None
    if not (number >= 0 and number % 1 == 0):
        raise ValueError(f"has the class {words[0]}, and needs a whole number from 0")
    if len(values) < 6:
        raise ValueError(f"has {len(values) // 2} points, or is a box; a polygon needs 3 or more")
    if not (np.abs(np.subtract(values, 0.5)) <= 0.5 + _OVERHANG).all():
        raise ValueError("has a point far off the image; give shares of its width and height")
    paired = len(values) // 2 * 2
    return int(number), np.reshape(values[:paired], (-1, 2)), words[1 + paired :]


def read(path: Path, options: ReadOptions) -> Picture:
    """On the grid of its image, as that is shown."""
    if options.beside is None or len(shape := options.beside.shape) != 2:
        raise ValueError("YOLO's polygons have no size; give the image that they are for.")
    (names, is_listed), objects = _names(path.absolute().parent), []
    for index, line in enumerate(_lines(path), 1):
        try:
            objects += [(index, line, *_parsed(line))] if line.strip() else []
        except ValueError as error:
            raise ValueError(f"line {index} {error}.") from None
    if len({len(x[-1]) for x in objects}) > 1:
        odd = next(x[0] for x in objects if x[-1])
        raise ValueError(f"line {odd} has an x with no y, or only some lines have a confidence.")
    masks = (
        (
            Label(value, name=names.get(number), fields={"class": number, "line": line}),
            filled([ring * shape[::-1]], shape),
        )
        for value, (_, line, number, ring, _) in enumerate(objects, 1)
    )
    layers, labels = in_layers(masks, shape)
    table = LabelTable(labels, format=YOLO, fields={"names": [*names.values()] * is_listed})
    return Picture(layers, table=table, tags={ORIENTATION: 1})


def _line(label: Label, number: int, mask: np.ndarray, tolerance: float) -> str:
    """One that was read stays as it is, if its mask has."""
    rest: list[str] = []
    if line := label.fields.get("line"):
        _, ring, rest = _parsed(line)
        if np.array_equal(mask, filled([ring * mask.shape[::-1]], mask.shape)):
            return f"{line}\n"
    if not mask.any():
        return ""
    points = joined(rings_of(mask, tolerance)) / mask.shape[::-1]
    return " ".join([str(number), *(f"{x:.6f}" for x in points.ravel()), *rest]) + "\n"


def write(path: Path, picture: Picture, *, objects: bool, tolerance: float) -> None:
    """A list of names that came with the labels is put beside it, unless there is one."""
    table, labels = picture.table or LabelTable(), list(picture.labels.values())
    if table.format != YOLO:
        numbers = [number for number, _ in classes_of(labels, table, objects)]
        pairs = zip(labels, numbers, strict=True)
        labels = [dataclasses.replace(x, fields={"class": number}) for x, number in pairs]
    lines = [
        _line(x, x.fields.get("class", 0), picture.pixels[x.layer] == x.value, tolerance)
        for x in labels
    ]
    names = table.fields["names"] if table.format in (COCO, YOLO) else []
    if names and not path.with_name(CLASSES).exists():
        with atomic(path.with_name(CLASSES)) as draft:
            draft.write_text("".join(f"{printable(name)}\n" for name in names), "utf-8")
    with atomic(path) as draft:
        draft.write_text("".join(lines), "utf-8")
