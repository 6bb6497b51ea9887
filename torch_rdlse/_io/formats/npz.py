"""NumPy's archives: one array among others, or a mask under each label's name."""

import dataclasses
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..labels.layers import in_layers
from ..names import printable, some
from ..picture import Picture, ReadOptions
from ..table import NUMPY, Label, LabelTable
from . import npy

# What the usual tools call an image, and what goes with one
_IMAGES = ("image", "images", "img", "imgs", "data", "volume")
_LABELS = (
    *("probabilities", "softmax", "logits", "masks", "mask", "labels", "label"),
    *("segmentation", "segs", "seg", "gts", "prediction", "pred"),
)


def _arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            return {key: archive[key] for key in archive}
    except (ValueError, EOFError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            "it is cut short or holds Python objects, which are never unpickled; "
            "save arrays of numbers with numpy.savez."
        ) from error


def _is_mask(array: np.ndarray) -> bool:
    return bool(((array == 0) | (array == array.max())).all())


def _named_masks(masks: dict[str, np.ndarray], options: ReadOptions) -> Picture:
    shape = npy.picture_of(next(iter(masks.values())), options).shape
    named = (
        (Label(value, name=name), mask.reshape(shape) != 0)
        for value, (name, mask) in enumerate(masks.items(), 1)
    )
    layers, labels = in_layers(named, shape)
    return Picture(layers, table=LabelTable(labels, format=NUMPY))


def read(path: Path, options: ReadOptions) -> Picture:
    arrays, is_second = _arrays(path), options.labels or options.beside is not None
    grids = {key: x for key, x in arrays.items() if x.ndim > 1 and x.size}
    usual = [key for key in grids if key.lower() in (_LABELS if is_second else _IMAGES)]
    alike = len({x.shape for x in grids.values()}) == 1 < len(grids)
    if options.labels and alike and all(map(_is_mask, grids.values())):
        return _named_masks(grids, options)
    if len(keys := usual or list(grids)) != 1:
        raise ValueError(
            f"it holds {len(keys)} arrays that may be meant ({printable(some(keys))}); save the "
            f"one alone, or only that one as {'mask' if is_second else 'image'}."
        )
    picture = npy.picture_of(arrays[keys[0]], options)
    if not options.labels:
        return picture
    others = {key: x for key, x in arrays.items() if key != keys[0]}
    fields = (picture.table.fields if picture.table else {}) | {"key": keys[0], "others": others}
    return dataclasses.replace(picture, table=LabelTable(format=NUMPY, fields=fields))


def write(path: Path, arrays: dict[str, Any]) -> None:
    """``numpy.savez`` would take some names for its own arguments."""
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, array, allow_pickle=False)
