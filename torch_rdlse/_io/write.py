"""Writing masks and level sets."""

from pathlib import Path

import numpy as np

from .._files import atomic
from .formats import itk, nifti, raster, tiff
from .picture import ITK, NIFTI, TIFF, Colours, Picture, suffix

TIME_LAPSES = (*TIFF, ".npy", ".nii", ".nii.gz")
ANY_ARRAY = (*TIME_LAPSES, *ITK)
MASKS = (".png", ".bmp", *ANY_ARRAY)


def write_array(
    path: Path, array: np.ndarray, like: Picture, colours: Colours | None = None
) -> None:
    """Write an image or volume with as much of the geometry of ``like`` as the format holds."""
    kind = suffix(path)
    able = TIME_LAPSES if like.timed else ANY_ARRAY
    if kind not in able and not (array.ndim == 2 and raster.can_hold(kind, array, colours)):
        raise ValueError(f"{path.name} cannot hold this result; use one of {', '.join(able)}.")
    with atomic(path) as draft:
        if kind == ".npy":
            np.save(draft, array)
        elif kind in TIFF:
            tiff.write(draft, array, like, colours)
        elif kind in NIFTI:
            nifti.write(draft, array, like)
        elif kind in ITK:
            itk.write(draft, array, like)
        else:
            raster.write(draft, array, like, colours)


def narrowest(labels: np.ndarray) -> np.ndarray:
    """In the smallest type that holds them, if they are whole numbers."""
    if labels.dtype.kind == "f" and (labels.min() < 0 or (labels % 1).any()):
        return labels
    low, high = int(labels.min()), int(labels.max())
    return labels.astype(np.min_scalar_type(high if low >= 0 else min(low, -1 - high)))


def write_mask(path: Path, mask: np.ndarray, like: Picture) -> None:
    """A boolean mask is 0 and 255 in formats that people view, else 0 and 1. Labels stay."""
    if mask.dtype != bool:
        return write_array(path, narrowest(mask), like, like.colours)
    white = 255 if suffix(path) in (".png", ".bmp", *TIFF) else 1
    write_array(path, mask * np.uint8(white), like)
