"""Writing masks, labels and level sets."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from .._files import atomic
from .capacity import ANY_ARRAY, TIME_LAPSES, check_grid, is_named_archive, kind_of, palette_for
from .formats import itk, nifti, npz, raster, tiff
from .labels.layers import flattened, overlap, with_stored_values
from .names import file_stems
from .picture import ITK, NIFTI, TIFF, Colours, Picture, suffix
from .segmentations import caret, coco, dicom_seg_writer, slicer, yolo
from .table import NUMPY, Label, fields_for


def write_array(
    path: Path, array: np.ndarray, like: Picture, colours: Colours | None = None, **header: Any
) -> None:
    """With as much of the geometry of ``like`` as the format holds. It may have planes first."""
    kind = suffix(path)
    able = TIME_LAPSES if like.timed else ANY_ARRAY
    is_picture = array.ndim == 2 and raster.can_hold(kind, array.dtype, colours)
    if kind not in able and not is_picture:
        raise ValueError(f"{path.name} cannot hold this result; use one of {', '.join(able)}.")
    with atomic(path) as draft:
        if kind == ".npy":
            np.save(draft, array)
        elif kind == ".npz":
            own = fields_for(like.table, NUMPY)
            npz.write(draft, {own.get("key", "mask"): array} | own.get("others", {}))
        elif kind in TIFF:
            tiff.write(draft, array, like, colours)
        elif kind in NIFTI:
            nifti.write(draft, array, like, **header)
        elif kind in ITK:
            itk.write(draft, array, like, **header)
        else:
            raster.write(draft, array, like, colours)


def narrowest(labels: np.ndarray) -> np.ndarray:
    """In the smallest type that holds them, if they are whole numbers."""
    if labels.dtype.kind == "f" and (labels.min() < 0 or (labels % 1).any()):
        return labels
    low, high = int(labels.min()), int(labels.max())
    return labels.astype(np.min_scalar_type(high if low >= 0 else min(low, -1 - high)))


def white_in(path: Path) -> int:
    """A Boolean mask is 0 and 255 in formats that people view, else 0 and 1."""
    return 255 if suffix(path) in (".png", ".bmp", ".gif", ".webp", *TIFF) else 1


def labelled(mask: np.ndarray, like: Picture, white: int = 1) -> Picture:
    """A picture of a mask, with a channel for each layer. A Boolean one has one label."""
    is_layered = like.table is not None and not like.timed and mask.ndim > len(like.shape)
    pixels = mask if is_layered else np.expand_dims(mask, int(like.timed))
    if mask.dtype != bool:
        return dataclasses.replace(like, pixels=narrowest(pixels))
    table = like.table if like.table and len(like.table.labels) < 2 else None
    value = table.labels[0].value if table and table.labels else white
    pixels = pixels * np.min_scalar_type(value).type(value)
    return dataclasses.replace(like, pixels=pixels, colours=None, table=table)


def _planes(picture: Picture, labels: list[Label], kind: str) -> np.ndarray:
    """A mask for each label if they came so, and else the layers."""
    table, is_numpy = picture.table, kind in (".npy", ".npz")
    if table and table.stacked:
        planes = np.stack([picture.pixels[x.layer] == x.value for x in labels])
        planes = planes * table.fields.get("white", True)
        planes = planes if is_numpy else narrowest(planes)
    else:
        is_own = table is not None and table.format in (None, NUMPY)
        planes = with_stored_values(picture.pixels, labels) if is_own else picture.pixels
        if len(planes) in (3, 4) and planes.dtype.itemsize <= 2:  # or they would be read as colours
            planes = planes.astype(np.int32)
    layout = fields_for(table, NUMPY) if is_numpy else {}
    return planes[:, None] if "batched" in layout else np.moveaxis(planes, 0, layout.get("axis", 0))


def _write_segments(path: Path, picture: Picture, labels: list[Label]) -> None:
    """Slicer's segmentations are volumes."""
    layers, fields = slicer.stored(picture.pixels, labels, picture.table)
    if len(picture.shape) == 2 and len(picture.origin or ()) < 3:
        direction = np.eye(3)
        direction[:2, :2] = np.reshape(picture.direction or np.eye(2), (2, 2))
        origin = (*(picture.origin or (0.0, 0.0)), 0.0)
        picture = dataclasses.replace(picture, origin=origin, direction=tuple(direction.ravel()))
    write_array(path, narrowest(layers if len(layers) > 1 else layers[0]), picture, fields=fields)


def _write_pixels(path: Path, picture: Picture) -> None:
    kind, table = suffix(path), picture.table
    is_slicer = path.name.lower().endswith(slicer.SUFFIX)
    labels = list(picture.labels.values()) if table or is_slicer else []
    is_listed = table is not None and any(x.name or x.colour for x in table.labels)
    is_stack = table is not None and table.stacked
    if kind == ".nrrd" and (is_slicer or is_listed or (len(picture.pixels) > 1 and not is_stack)):
        return _write_segments(path, picture, labels)
    if kind == ".npz" and not picture.timed and is_named_archive(picture):
        names = file_stems(x.name or f"label_{x.value}" for x in labels)
        masks = (picture.pixels[x.layer] == x.value for x in labels)
        with atomic(path) as draft:
            return npz.write(draft, dict(zip(names, masks, strict=True)))
    header: Any = (
        {"extension": caret.extension_of(labels, table)} if is_listed and kind in NIFTI else {}
    )
    has_planes = not picture.timed and (overlap(picture.pixels) or is_stack)
    if has_planes and kind in ANY_ARRAY:
        return write_array(path, _planes(picture, labels, kind), picture, **header)
    mask = flattened(picture).pixels.squeeze(int(picture.timed))
    write_array(path, mask, picture, palette_for(picture), **header)


def write_labels(
    path: Path,
    picture: Picture,
    *,
    chances: np.ndarray | None = None,
    objects: bool = False,
    tolerance: float = 0.0,
) -> None:
    """Write a picture of labels. The options are those of DICOM-SEG, and of polygons."""
    kind = kind_of(path)
    if kind == ".dcm":
        return dicom_seg_writer.write(path, picture, chances)
    if kind not in (coco.SUFFIX, yolo.SUFFIX):
        return _write_pixels(path, picture)
    check_grid(path, picture)
    if kind == yolo.SUFFIX:
        return yolo.write(path, picture, objects=objects, tolerance=tolerance)
    writer = coco.Writer(objects, tolerance)
    writer.add(path.stem, picture)
    writer.write(path)


def write_mask(path: Path, mask: np.ndarray, like: Picture) -> None:
    write_labels(path, labelled(mask, like, white_in(path)))
