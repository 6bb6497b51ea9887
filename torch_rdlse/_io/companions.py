"""Reading labels, and whatever else goes with an image: a prediction, strokes, a region, a map."""

import dataclasses
from pathlib import Path

import numpy as np

from .labels.reading import adds_up, as_labels
from .picture import Picture, ReadOptions, class_axis, suffix
from .placement import Placing, placed
from .read import read


def _are_scores(planes: np.ndarray) -> bool:
    return adds_up(planes) or (planes.dtype.kind == "f" and bool((planes % 1).any()))


def _with_classes(found: Picture, image: Picture | None) -> Picture:
    """Most formats have no axis for classes, so those come as frames or as slices."""
    pixels, frames = found.pixels, len(image.pixels) if image and image.timed else 1
    if found.timed and pixels.shape[1] == 1 and len(pixels) != frames:
        if _are_scores(pixels[:, 0]) if image else adds_up(pixels[:, 0]):
            return dataclasses.replace(found, pixels=pixels[:, 0], interval=None)
    elif image and not found.timed and len(found.shape) > len(image.shape):
        if image.timed:
            return Picture(pixels.swapaxes(0, 1), interval=0.0, colours=found.colours)
        planes = np.moveaxis(pixels[0], class_axis(found.shape, image.shape), 0)
        has_depth = len(image.origin or ()) == len(found.origin or ()) == 3
        if len(pixels) == 1 and (adds_up(planes) if has_depth else _are_scores(planes)):
            if planes.shape != found.shape:
                return Picture(planes)
            spacing = found.spacing and found.spacing[1:]
            return dataclasses.replace(found, pixels=planes, spacing=spacing)
    return found


def read_stored(path: Path, options: ReadOptions) -> Picture:
    """The file's own values on its own grid, with any classes as channels."""
    return _with_classes(read(path, options), options.beside)


def labels_in(found: Picture, path: Path) -> Picture:
    return as_labels(found, lossy=suffix(path) in (".jpg", ".jpeg"))


def read_labels(path: Path, options: ReadOptions) -> Picture:
    options = dataclasses.replace(options, labels=True, alpha=True)
    return labels_in(read_stored(path, options), path)


def laid_on(found: Picture, image: Picture, how: Placing) -> Picture:
    """With the image's geometry, and its own colours. It has one frame, or all of the image's."""
    frames = len(image.pixels) if image.timed else 1
    if found.timed and len(found.pixels) not in (1, frames):
        raise ValueError(
            f"it has {len(found.pixels)} frames and the image {frames}; give one, or all."
        )
    pixels = placed(found, image, how)
    pixels = pixels if found.timed else pixels[None]
    pixels = np.broadcast_to(pixels, (frames, *pixels.shape[1:])) if image.timed else pixels[0]
    return dataclasses.replace(image, pixels=pixels, colours=found.colours)
