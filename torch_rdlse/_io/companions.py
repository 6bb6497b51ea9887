"""Reading labels, and whatever else goes with an image: a prediction, strokes, a region, a map."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np

from . import folders
from .formats.raster import is_lossy
from .labels.description import with_labels_described
from .labels.layers import flattened, overlap, values_in
from .labels.reading import as_labels
from .labels.stacks import adds_up, are_masks, unstacked
from .names import titles
from .picture import Picture, ReadOptions, class_axis
from .placement import Placing, placed
from .read import read
from .table import lists_labels


def _are_planes(planes: np.ndarray) -> bool:
    """Whether they are the scores of classes, or a stack of masks."""
    has_fractions = planes.dtype.kind == "f" and bool((planes % 1).any())
    return adds_up(planes) or has_fractions or are_masks(planes)


def _with_classes(found: Picture, image: Picture | None) -> Picture:
    """Most formats have no axis for classes, so those come as frames or as slices."""
    pixels, frames = found.pixels, len(image.pixels) if image and image.timed else 1
    if found.timed and pixels.shape[1] == 1 and len(pixels) != frames:
        if _are_planes(pixels[:, 0]) if image else adds_up(pixels[:, 0]):
            return dataclasses.replace(found, pixels=pixels[:, 0], interval=None)
    elif image and not found.timed and len(found.shape) > len(image.shape):
        if image.timed:
            if lists_labels(found.table):  # a time-lapse has one layer
                found = as_one_layer(as_labels(found))
            frames_first = found.pixels.swapaxes(0, 1)
            return Picture(frames_first, interval=0.0, colours=found.colours, table=found.table)
        planes = np.moveaxis(pixels[0], class_axis(found.shape, image.shape), 0)
        has_depth = len(image.origin or ()) == len(found.origin or ()) == 3
        if len(pixels) == 1 and (adds_up(planes) if has_depth else _are_planes(planes)):
            if planes.shape != found.shape:
                return Picture(planes, table=found.table)
            spacing = found.spacing and found.spacing[1:]
            return dataclasses.replace(found, pixels=planes, spacing=spacing)
    return found


def _without_no_data(found: Picture) -> Picture:
    """Those pixels are background. As 0 they are so already."""
    if not found.nodata or (valid := found.valid) is None:
        return dataclasses.replace(found, nodata=None)
    lowest = found.pixels.min(where=valid, initial=0)
    return dataclasses.replace(found, pixels=np.where(valid, found.pixels, lowest), nodata=None)


def read_stored(path: Path, options: ReadOptions) -> Picture:
    """The file's own values on its own grid, with any classes as channels."""
    if folders.holds_masks(path):
        return folders.read(path, options, read_labels)
    return _without_no_data(_with_classes(read(path, options), options.beside))


def read_layers(path: Path, options: ReadOptions) -> Picture:
    """With a channel for each layer of labels."""
    options = dataclasses.replace(options, labels=True, alpha=True)
    found = unstacked(as_labels(read_stored(path, options), lossy=is_lossy(path)))
    if found.pixels.dtype.kind == "f" and (found.pixels % 1).any():
        return dataclasses.replace(found, reading="a level set, or scores")
    return with_labels_described(found)


def read_labels(path: Path, options: ReadOptions) -> Picture:
    return flattened(read_layers(path, options))


def as_one_layer(found: Picture, advice: str = "") -> Picture:
    """With a warning, if that hides any pixel."""
    if not found.timed and overlap(found.pixels):
        message = f"Its labels overlap; the smaller is taken to lie on top.{advice}"
        warnings.warn(message, stacklevel=3)
    return flattened(found)


def _warn_of_missing(found: Picture, laid: np.ndarray) -> None:
    if laid.shape == found.pixels.shape and np.array_equal(laid, found.pixels):
        return
    if missing := set(values_in(found.pixels)) - set(values_in(laid)):
        names = titles([x for x in found.labels.values() if x.value in missing])
        warnings.warn(f"These lie off the image's pixels, and so are empty: {names}.", stacklevel=4)


def laid_on(found: Picture, image: Picture, how: Placing) -> Picture:
    """With the image's geometry, and its own labels. It has one frame, or all of the image's."""
    frames = len(image.pixels) if image.timed else 1
    if found.timed and len(found.pixels) not in (1, frames):
        raise ValueError(
            f"it has {len(found.pixels)} frames and the image {frames}; give one, or all."
        )
    if image.timed and found.pixels.dtype.kind != "f" and how.labels:
        found = as_one_layer(found)
    laid = placed(found, image, how)
    if lists_labels(found.table) and how.labels and isinstance(found.pixels, np.ndarray):
        _warn_of_missing(found, laid.pixels)
    pixels = laid.pixels if found.timed else laid.pixels[None]
    pixels = np.broadcast_to(pixels, (frames, *pixels.shape[1:])) if image.timed else pixels[0]
    reading = "; ".join(filter(None, (found.reading, laid.words)))
    own = {"colours": found.colours, "table": laid.table, "reading": reading, "nodata": None}
    return dataclasses.replace(image, pixels=pixels, **own)  # type: ignore[arg-type]
