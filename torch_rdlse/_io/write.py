"""Writing masks and level sets."""

from pathlib import Path

import numpy as np

from .._files import atomic
from . import itk, nifti, tiff
from .picture import ITK, NIFTI, TIFF, Picture, suffix

TIME_LAPSES = (*TIFF, ".npy", ".nii", ".nii.gz")
ANY_ARRAY = (*TIME_LAPSES, *ITK)
MASKS = (".png", ".bmp", *ANY_ARRAY)


def write_array(path: Path, array: np.ndarray, like: Picture) -> None:
    """Write an image or volume with as much of the geometry of ``like`` as the format holds."""
    kind = suffix(path)
    able = TIME_LAPSES if like.timed else ANY_ARRAY
    depths = (np.uint8, np.uint16) if kind == ".png" else (np.uint8,)
    if kind not in able and (array.dtype not in depths or array.ndim != 2):
        raise ValueError(f"{path.name} cannot hold this result; use one of {', '.join(able)}.")
    with atomic(path) as draft:
        if kind == ".npy":
            np.save(draft, array)
        elif kind in TIFF:
            tiff.write(draft, array, like)
        elif kind in NIFTI:
            nifti.write(draft, array, like)
        elif kind in ITK:
            itk.write(draft, array, like)
        else:
            from PIL import Image

            Image.fromarray(array).save(draft)


def write_mask(path: Path, mask: np.ndarray, like: Picture) -> None:
    """A boolean mask is 0 and 255 in formats that people view, else 0 and 1. Labels stay."""
    viewed = mask.dtype == bool and suffix(path) in (".png", ".bmp", *TIFF)
    counting = mask.dtype.kind in "bu" or (mask.min() >= 0 and not (mask % 1).any())
    labels: np.ndarray = mask.astype(np.min_scalar_type(int(mask.max()))) if counting else mask
    write_array(path, labels * np.uint8(255) if viewed else labels, like)
