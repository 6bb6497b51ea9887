"""A folder with a mask for each label, under that label's name."""

import dataclasses
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from .formats.zarr_store import is_zarr
from .labels.layers import in_layers
from .names import file_stems
from .picture import Picture, ReadOptions, stem
from .read import list_images
from .table import FOLDER, Label, LabelTable, background_of


def holds_masks(path: Path) -> bool:
    """Whether it is a folder of image files, and no DICOM series or Zarr store."""
    return (
        path.is_dir()
        and not is_zarr(path)
        and bool(files := list_images(path))
        and path not in files
    )


def _same_grid(one: Picture, other: Picture) -> bool:
    own, theirs = one.geometry, other.geometry
    if own is None or theirs is None or own.affine.shape != theirs.affine.shape:
        return one.shape == other.shape and own is theirs
    return one.shape == other.shape and np.allclose(own.affine, theirs.affine, atol=1e-3)


def read(
    folder: Path, options: ReadOptions, read_mask: Callable[[Path, ReadOptions], Picture]
) -> Picture:
    """The labels count from 1, in the order of their names."""

    def mask_in(path: Path) -> Picture:
        try:
            found = read_mask(path, options)
        except (ValueError, OSError) as error:
            raise ValueError(f"{path.name}: {error}") from error
        if len(found.labels) > 1 or found.timed or (found.pixels % 1).any():
            raise ValueError(f"{path.name} is no single mask; give a file for each label.")
        return found

    def masks() -> Iterator[tuple[Label, np.ndarray]]:
        for value, path in enumerate(files, 1):
            if not _same_grid(found := first if value == 1 else mask_in(path), first):
                raise ValueError(f"{path.name} and {files[0].name} must be on the same grid.")
            mask = found.pixels[0] != background_of(found.pixels, found.colours)
            yield Label(value, name=stem(path)), mask

    files = list_images(folder)
    first = mask_in(files[0])
    layers, labels = in_layers(masks(), first.shape)
    table = LabelTable(labels, format=FOLDER)
    return dataclasses.replace(first, pixels=layers, colours=None, table=table)


def files_for(labels: list[Label], folder: Path, ending: str) -> list[Path]:
    stems = file_stems(x.name or f"label_{x.value}" for x in labels)
    return [folder / f"{name}{ending}" for name in stems]
