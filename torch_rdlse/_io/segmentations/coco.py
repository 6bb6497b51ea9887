"""COCO's JSON, as a data set or as a list of results. ``set.json/a.jpg`` is one image's part."""

import dataclasses
import functools
import json
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ..._files import atomic
from ..formats.tags import inverse, upright
from ..labels.layers import in_layers
from ..names import printable
from ..picture import Picture, ReadOptions, check_size
from ..table import COCO, Label, LabelTable, fields_for
from .polygons import classes_of, filled, key_of, mask_tools, rings_of

SUFFIX = ".json"
Json = dict[str, Any]


def _inner_name(file_name: Any) -> str:
    """A relative path that stays within its folder, from one of any system."""
    parts = PurePosixPath(str(file_name).replace("\\", "/")).parts
    return "/".join(part for part in parts if part.strip("/") not in ("", ".."))


def _objects(holder: Json, key: str) -> list[Json]:
    found = holder.get(key, [])
    if not (isinstance(found, list) and all(isinstance(x, dict) for x in found)):
        raise ValueError(f"it is not COCO: its {key} must be a list of objects.")
    return found


class DataSet:
    """A parsed file, which is never changed."""

    def __init__(self, content: Any) -> None:
        self.content = content
        holder = content if isinstance(content, dict) else {"annotations": content}
        if "annotations" not in holder or (holder is content and "images" not in holder):
            raise ValueError("it is not COCO, which has images and annotations.")
        self.annotations = _objects(holder, "annotations")
        self.by_image: dict[str, list[Json]] = {}
        for index, annotation in enumerate(self.annotations):
            if "image_id" not in annotation:
                raise ValueError(f"{_called(annotation, index)} has no image_id.")
            if "segments_info" in annotation:
                raise ValueError("it is a panoptic file; give the folder of its PNG files.")
            self.by_image.setdefault(key_of(annotation["image_id"]), []).append(annotation)
        images = _objects(holder, "images") if holder is content else [*map(_by_id, self.by_image)]
        self.images: dict[str, list[Json]] = {}
        for image in images:
            if "id" not in image or not (name := _inner_name(image.get("file_name") or "")):
                raise ValueError(f"one of its images lacks its id or its file_name: {image}.")
            self.images.setdefault(name, []).append(image)
        ids = {key_of(image["id"]) for image in images}
        if orphans := [own[0] for key, own in self.by_image.items() if key not in ids]:
            first = _called(orphans[0], self.annotations.index(orphans[0]))
            warnings.warn(f"It lists no image for {first}, which stays as it is.", stacklevel=2)
        self.names = {key_of(x.get("id")): x.get("name") for x in _objects(holder, "categories")}
        used = (key_of(x.get("category_id")) for x in self.annotations)
        ordered = sorted(self.names or set(used), key=lambda key: (len(key), key))
        self.classes = {key: number for number, key in enumerate(ordered)}


def _by_id(key: str) -> Json:
    """A list of results has no images. Their files are named by their ids."""
    return {"id": key, "file_name": key}


def _called(annotation: Json, index: int) -> str:
    own = annotation.get("id")
    return f"the annotation at index {index}" if own is None else printable(f"annotation {own}")


@functools.lru_cache(2)
def _parsed(path: Path, version: tuple[int, ...]) -> DataSet:
    try:
        return DataSet(json.loads(path.read_bytes()))
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"it is cut short, or no JSON in UTF-8: {error}.") from error


def data_set(path: Path) -> DataSet:
    """It is parsed once for all its images."""
    status = path.stat()
    return _parsed(path.resolve(), (status.st_ino, status.st_mtime_ns, status.st_size))


def file_of(path: Path) -> Path | None:
    """The JSON file that a path is, or lies in."""
    return next((x for x in (path, *path.parents) if is_coco(x) and x.is_file()), None)


def is_coco(path: Path) -> bool:
    return path.name.lower().endswith(SUFFIX) and not path.is_dir()


def _run_lengths(text: str) -> list[int]:
    """Each has five bits to a letter, and from the fourth on is a change from the last but one.

    pycocotools trusts them, and would read past its buffer or leave pixels unset.
    """
    runs: list[int] = []
    run = shift = 0
    for code in (ord(letter) - 48 for letter in text):
        if not 0 <= code < 64 or shift > 60:
            raise ValueError("has an RLE whose counts are damaged")
        run, shift = run | (code & 31) << shift, shift + 5
        if not code & 32:
            run -= (1 << shift) * bool(code & 16)
            runs.append(run + (runs[-2] if len(runs) > 2 else 0))
            run = shift = 0
    return runs


def _from_rle(rle: Json, shape: tuple[int, ...]) -> np.ndarray:
    size = rle.get("size")
    if not isinstance(size, list) or [*map(key_of, size)] != [*map(str, shape)]:
        raise ValueError(f"has an RLE of size {size}, and the image is {list(shape)}")
    runs = _run_lengths(counts) if isinstance(counts := rle.get("counts"), str) else counts
    if not isinstance(runs, list) or not all(isinstance(x, int) and x >= 0 for x in runs):
        raise ValueError("has an RLE whose counts are damaged")
    if sum(runs) != shape[0] * shape[1]:
        raise ValueError(
            f"has an RLE of {sum(runs)} pixels, and the image has {shape[0] * shape[1]}"
        )
    return np.repeat(np.arange(len(runs)) % 2 == 1, runs).reshape(shape, order="F")


def _ring(numbers: Any, shape: tuple[int, ...]) -> np.ndarray:
    try:
        flat = np.array(numbers, float).ravel()
    except (TypeError, ValueError, OverflowError):
        raise ValueError("has a polygon that is not a list of numbers") from None
    if len(flat) % 2 or len(flat) < 6:
        raise ValueError(f"has a polygon of {len(flat) / 2:g} points, and one needs 3 or more")
    if not (np.abs(flat) < 4 * max(shape)).all():
        raise ValueError("has a polygon with a point that is no number, or far off the image")
    return flat.reshape(-1, 2)


def _mask(segmentation: Any, shape: tuple[int, ...]) -> np.ndarray:
    if isinstance(segmentation, dict):
        return _from_rle(segmentation, shape)
    if not isinstance(segmentation, list):
        raise ValueError("has a segmentation that is neither polygons nor an RLE")
    polygons = segmentation if isinstance(segmentation[0], list) else [segmentation]
    return filled([_ring(x, shape) for x in polygons], shape)


def _shape(image: Json, own: list[Json], beside: Picture | None) -> tuple[int, ...]:
    sizes = [x["segmentation"].get("size") for x in own if isinstance(x["segmentation"], dict)]
    declared = [image.get("height"), image.get("width")]
    stated = declared if all(declared) else sizes[0] if sizes else beside and beside.shape
    try:
        height, width = map(int, stated)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        raise ValueError("it gives no height and width; name the image too.") from None
    if beside is None or beside.shape == (height, width):
        return height, width
    if beside.shape == (width, height) and (beside.turn != 1 or beside.tags):
        return height, width
    if not all(declared):  # so the RLE is at fault
        return beside.shape
    raise ValueError(
        f"it is for a height and a width of {height} and {width}, and the image has shape "
        f"{beside.shape}; give the image that was annotated."
    )


def read(path: Path, options: ReadOptions) -> Picture:
    """An annotation that has only a box is no label."""
    file = file_of(path) or path
    found, name = data_set(file), path.relative_to(file).as_posix()
    images = (
        [x for own in found.images.values() for x in own]
        if path == file
        else found.images.get(name, [])
    )
    if len(images) != 1:
        advice = f"; name one, as in {file.name}/{next(iter(found.images), 'a.jpg')}" * (
            path == file
        )
        raise ValueError(
            f"it lists {len(images)} images{' of this name' * (path != file)}{advice}."
        )
    own = found.by_image.get(key_of(images[0]["id"]), [])
    own = [x for x in own if x.get("segmentation") not in (None, [], [[]])]
    shape = _shape(images[0], own, options.beside)
    check_size(shape, 1, options)

    def labelled(value: int, annotation: Json) -> tuple[Label, np.ndarray]:
        try:
            mask = _mask(annotation["segmentation"], shape)
        except ValueError as error:
            index = next(k for k, x in enumerate(found.annotations) if x is annotation)
            raise ValueError(f"{_called(annotation, index)} {error}; mend or remove it.") from None
        kind = found.names.get(key_of(annotation.get("category_id")))
        return Label(value, name=None if kind is None else str(kind), fields=annotation), mask

    layers, labels = in_layers((labelled(k, x) for k, x in enumerate(own, 1)), shape)
    names = [str(found.names.get(key, key)) for key in found.classes]
    fields = {"data set": found, "classes": found.classes, "names": names}
    return Picture(layers, table=LabelTable(labels, format=COCO, fields=fields))


def _encoded(mask: np.ndarray, like: Any, tolerance: float) -> Json:
    """The fields that follow from a mask, in the form of the segmentation that it is ``like``."""
    tools = mask_tools()
    rle = tools.encode(np.asfortranarray(mask, np.uint8))
    found = {"area": int(tools.area(rle)), "bbox": tools.toBbox(rle).tolist()}
    if isinstance(like, list):
        return found | {"segmentation": [x.ravel().tolist() for x in rings_of(mask, tolerance)]}
    text = rle["counts"].decode()
    counts = _run_lengths(text) if like and isinstance(like["counts"], list) else text
    return found | {"segmentation": (like or {}) | {"size": list(mask.shape), "counts": counts}}


@dataclasses.dataclass
class Writer:
    """Takes one image's labels at a time. All else in the file that they came from stays."""

    objects: bool = False  # whether labels with no name are objects, and not classes
    tolerance: float = 0.0

    def __post_init__(self) -> None:
        self.source: DataSet | None = None
        # As text, which is smaller, by the identity of the annotation that was read
        self.changed: dict[int, str] = {}
        self.new: dict[str, list[Json]] = {"images": [], "annotations": [], "categories": []}

    def add(self, file_name: str, picture: Picture) -> None:
        if len(picture.shape) != 2 or picture.timed:
            raise ValueError("COCO is for single images; give -o another format.")
        if fields := fields_for(picture.table, COCO):
            self.source = fields["data set"]
            self._change(picture, fields.get("turn", 1))
        else:
            self._append(file_name, picture)

    def _change(self, picture: Picture, turn: int) -> None:
        layers = upright(picture.pixels, inverse(turn))
        for label in picture.labels.values():
            if "segmentation" not in (old := label.fields):
                raise ValueError(f"label {label.value} is none of the annotations that were read.")
            mask = layers[label.layer] == label.value
            if not np.array_equal(mask, _mask(old["segmentation"], mask.shape)):
                new = _encoded(mask, old["segmentation"], self.tolerance)
                self.changed[id(old)] = json.dumps({k: new.get(k, x) for k, x in old.items()})

    def _append(self, file_name: str, picture: Picture) -> None:
        images, annotations, categories = self.new.values()
        (height, width), labels = picture.shape, list(picture.labels.values())
        images.append({"id": len(images) + 1, "file_name": file_name})
        images[-1] |= {"height": height, "width": width}
        classes = classes_of(labels, picture.table, self.objects)
        for label, (number, name) in zip(labels, classes, strict=True):
            if (mask := picture.pixels[label.layer] == label.value).any():
                ids = {x["name"]: x["id"] for x in categories}
                if name not in ids:
                    ids[name] = max(ids.values()) + 1 if number + 1 in ids.values() else number + 1
                    categories.append({"id": ids[name], "name": name})
                own = {"id": len(annotations) + 1, "image_id": len(images), "iscrowd": 0}
                own["category_id"] = ids[name]
                annotations.append(own | _encoded(mask, None, self.tolerance))

    def _pieces(self, content: Any) -> Iterator[str]:
        """The text of a data set, or of its list of annotations."""
        if isinstance(content, list):
            yield "["
            for k, x in enumerate(content):
                yield ", " * bool(k) + (self.changed.get(id(x)) or json.dumps(x))
            yield "]"
            return
        for k, (key, x) in enumerate(content.items()):
            yield f"{', ' if k else '{'}{json.dumps(key)}: "
            yield from self._pieces(x) if key == "annotations" else [json.dumps(x)]
        yield "}"

    def write(self, path: Path) -> None:
        with atomic(path) as draft, draft.open("w") as file:
            file.writelines(self._pieces(self.source.content if self.source else self.new))
