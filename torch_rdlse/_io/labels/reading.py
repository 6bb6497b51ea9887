"""One label for each pixel, from whatever a file holds."""

import dataclasses
from typing import Any

import numpy as np

from ..._labels import changes, label_values
from ..picture import Colours, Picture
from ..table import NGFF, NIFTI_TABLE, LabelTable, lists_labels
from .colours import colours_of, packed, painted
from .constants import LABELS
from .soft_edges import is_soft, settled
from .stacks import planes_in_layers

SOFT = (
    "its values blend into each other, as in a photograph, a map of probabilities or thin strokes "
    "of a soft brush, so its labels cannot be told. Save labels with hard edges; for a prediction "
    "of probabilities, pass --kind probability."
)
_DAMAGED = (
    "JPEG or lossy WebP has blurred its labels past telling them apart, since they are thin or "
    "alike; save it as PNG."
)


def is_in_colour(pixels: Any) -> bool:
    """Whether ``(C, *S)`` values are colours, and not the planes of classes."""
    return len(pixels) in (3, 4) and pixels.dtype in (np.uint8, np.uint16) and pixels.max() > 1


def as_whole(values: Any) -> Any:
    """Floats that are all whole numbers from 0 as integers; anything else as it is."""
    if values.dtype.kind != "f" or not (values.min() >= 0 and (top := float(values.max())) < 2**64):
        return values
    return values if (values % 1).any() else values.astype(np.min_scalar_type(int(top)))


def _cleaned(pixels: np.ndarray, codes: np.ndarray, lossy: bool) -> np.ndarray:
    if not (len(label_values(codes)) > 2 if lossy else is_soft(codes)):
        return pixels
    if (found := settled(pixels, lossy=lossy)) is None:
        raise ValueError(_DAMAGED if lossy else SOFT)
    return found


def _is_painted(pixels: np.ndarray, shown: np.ndarray) -> bool:
    """Whether RGBA holds flat colours on a clear canvas, and no cut-out of a picture."""
    codes = packed(pixels[:3])
    if not shown.any() or codes.min() == codes.max() or len(np.unique(codes[pixels[3] == 0])) != 1:
        return False
    within = shown[..., 1:] & shown[..., :-1]
    return 2 * np.count_nonzero(changes(codes, codes.ndim - 1) & within) <= within.sum()


def _from_colours(pixels: np.ndarray, lossy: bool) -> tuple[np.ndarray, Colours | None]:
    depth, opacity, white = pixels.dtype, None, np.iinfo(pixels.dtype).max
    if len(pixels) == 4 and pixels[3].min() == pixels[3].max():
        pixels = pixels[:3]
    elif len(pixels) == 4:
        opacity = int(pixels[3].max())
        shown = pixels[3] > opacity / 2
        if not _is_painted(pixels, shown):
            return shown * depth.type(opacity), None
        pixels = np.concatenate([pixels[:3], np.full_like(pixels[3:], white)]) * shown
    labels = packed(_cleaned(pixels, packed(pixels), lossy))
    return labels, colours_of(label_values(labels), depth, opacity)


def _from_planes(planes: np.ndarray) -> np.ndarray:
    """The winner. Planes with none for the background count from 1."""
    top = planes.max(0)
    if planes.dtype.kind in "iu" and top.max() > 1:  # each holds some of the labels
        return top
    winners = planes.argmax(0)
    if planes.min() >= 0 and not top.all():
        winners = (winners + 1) * (top > top.max() / 2)
    return winners.astype(np.min_scalar_type(len(planes)))


def _labels(pixels: np.ndarray, palette: Colours | None, lossy: bool) -> tuple[Any, Colours | None]:
    if is_in_colour(pixels):
        return _from_colours(pixels, lossy)
    if len(pixels) > 1:
        return _from_planes(pixels), None
    top = pixels.max()
    if palette and top >= LABELS.small_labels and is_soft(pixels[0]):
        return _from_colours(np.moveaxis(painted(pixels[0], palette), -1, 0), lossy)
    viewed = pixels.dtype == np.uint8 or (pixels.dtype == np.uint16 and top == 2**16 - 1)
    if viewed and not palette and (lossy or top >= LABELS.small_labels):
        return _cleaned(pixels, pixels[0], lossy)[0], None
    return pixels[0], palette


def is_picture(found: Picture) -> bool:
    """Whether it has one plane, or colours. Planes that a table speaks of are no colours."""
    first, table = found.pixels[0] if found.timed else found.pixels, found.table or LabelTable()
    return not table.stacked and (len(first) == 1 or (not table.labels and is_in_colour(first)))


def as_labels(picture: Picture, *, lossy: bool = False) -> Picture:
    """With a channel for each layer. One plane of floats stays, since it may be a φ or a score."""
    if (table := picture.table) and lists_labels(table):
        picture = dataclasses.replace(picture, pixels=as_whole(picture.pixels))
        knows_layers = table.format not in (NIFTI_TABLE, NGFF) and not table.stacked
        if picture.pixels.dtype.kind != "f" and (knows_layers or is_picture(picture)):
            return picture
    if not (picture.timed or is_picture(picture)) and (layered := planes_in_layers(picture)):
        return layered
    frames = picture.pixels if picture.timed else picture.pixels[None]
    found = [_labels(frame, picture.colours, lossy) for frame in frames]
    colours = next((x for _, x in found if x), None)
    if colours and not colours.indexed:
        colours = Colours({k: rgb for _, x in found if x for k, rgb in x.table.items()}, False)
    labels = np.stack([x for x, _ in found])[:, None] if picture.timed else found[0][0][None]
    return dataclasses.replace(picture, pixels=labels, colours=colours)
