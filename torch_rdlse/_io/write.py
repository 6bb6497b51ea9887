"""Writing results. A file appears whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from . import medical, tiff
from .picture import TIFF, Picture, suffix

ANY_ARRAY = (*TIFF, ".npy", ".nii", ".nii.gz", ".nrrd", ".mha")
MASKS = (".png", ".bmp", *ANY_ARRAY)


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a hidden file beside ``path``, which takes its place if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid.uuid4().hex}{suffix(path) or path.suffix.lower()}")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_array(path: Path, array: np.ndarray, like: Picture) -> None:
    """Write an image or volume with as much of the geometry of ``like`` as the format holds."""
    kind = suffix(path)
    if kind not in ANY_ARRAY and (array.dtype != np.uint8 or array.ndim != 2):
        raise ValueError(f"{path.name} cannot hold this result; use one of {', '.join(ANY_ARRAY)}.")
    with atomic(path) as draft:
        if kind == ".npy":
            np.save(draft, array)
        elif kind in TIFF:
            tiff.write(draft, array, like)
        elif kind in ANY_ARRAY:
            medical.write(draft, array, like)
        else:
            from PIL import Image

            Image.fromarray(array).save(draft)


def write_mask(path: Path, mask: np.ndarray, like: Picture) -> None:
    """A boolean mask is 0 and 255 in formats that people view, else 0 and 1. Labels stay."""
    viewed = mask.dtype == bool and suffix(path) in (".png", ".bmp", *TIFF)
    labels: np.ndarray = mask.astype(np.uint8 if mask.max() < 256 else np.uint16)
    write_array(path, labels * np.uint8(255) if viewed else labels, like)
