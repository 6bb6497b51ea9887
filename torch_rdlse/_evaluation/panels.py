"""Pictures of an example before and after, with the wrong pixels marked."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._arrays import to_numpy
from .._files import atomic
from .._io.render import overlay
from .._labels import changes, enlarged
from .examples import UNLABELLED, Example

_SIDE, _CAPTION = 360, 24  # pixels
_MARGIN = 12  # of the image's pixels, around the objects
_TRUE, _FALSE, _MISSED = (80, 230, 90), (255, 60, 40), (0, 140, 255)
_LEGEND = "Before, and after. Green is the true outline, red a wrong class, and blue is missed."


def panel_of(example: Example, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The two side by side, as 8-bit RGB. Of a volume, the slice that changes the most."""
    pixels, maps = to_numpy(example.image[0]), [example.labels, before, after]
    if before.ndim == 3:
        objects = (example.labels > 0) & (example.labels != UNLABELLED)
        index = np.lexsort([x.sum((1, 2)) for x in (objects, before != after)])[-1]
        pixels, maps = pixels[:, index], [x[index] for x in maps]
    box = _around((maps[0] > 0) & (maps[0] != UNLABELLED) | (maps[1] > 0) | (maps[2] > 0))
    extent = np.multiply(maps[0][box].shape, example.spacing[-2:])
    shape = np.maximum(np.round(extent * _SIDE / extent.max()), 1).astype(int).tolist()
    true, *found = (enlarged(x[box], shape) for x in maps)
    photograph = overlay(np.stack([enlarged(x[box], shape) for x in pixels]), 0 * true)
    pads = [(0, _SIDE + 4 - size) for size in shape] + [(0, 0)]
    return np.hstack([np.pad(_marked(photograph, true, x), pads) for x in found])


def _around(mask: np.ndarray) -> tuple[slice, ...]:
    places = np.nonzero(mask if mask.any() else ~mask)
    return tuple(slice(max(x.min() - _MARGIN, 0), x.max() + 1 + _MARGIN) for x in places)


def _marked(photograph: np.ndarray, true: np.ndarray, found: np.ndarray) -> np.ndarray:
    picture, wrong = photograph.copy(), (found != true) & (true != UNLABELLED)
    tints = np.where(found[wrong, None] > 0, np.array(_FALSE), np.array(_MISSED))
    picture[wrong] = 0.35 * picture[wrong] + 0.65 * tints
    picture[1:][changes(true, 0)] = picture[:, 1:][changes(true, 1)] = _TRUE
    return picture


def write_panels(
    path: str | os.PathLike[str], columns: Sequence[Sequence[tuple[str, np.ndarray]]]
) -> None:
    """Each column has panels with their captions."""
    from PIL import Image, ImageDraw, ImageFont

    height, width = np.add(columns[0][0][1].shape[:2], (_CAPTION, _CAPTION))
    sheet = Image.new("RGB", (len(columns) * width, max(map(len, columns)) * height + _CAPTION))
    text: Any = {"fill": "white", "font": ImageFont.load_default(15)}
    pen = ImageDraw.Draw(sheet)
    pen.text((4, 3), _LEGEND, **text)
    for x, column in enumerate(columns):
        for y, (caption, panel) in enumerate(column):
            pen.text((x * width + 4, y * height + _CAPTION + 3), " ".join(caption.split()), **text)
            sheet.paste(Image.fromarray(panel), (x * width, y * height + 2 * _CAPTION))
    with atomic(path) as draft:
        sheet.save(draft)
