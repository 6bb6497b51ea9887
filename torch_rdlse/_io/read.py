"""Reading images and label files, whatever the format."""

import dataclasses
from pathlib import Path

from .formats import dicom, itk, nifti, npy, npz, raster, tiff, zarr_store
from .picture import ITK, NIFTI, RASTER, SUFFIXES, TIFF, Picture, ReadOptions, stem, suffix
from .segmentations import caret, coco, dicom_seg, slicer, yolo

_SECONDARY = (".gif", ".webp", ".npz")  # often by-products, beside the file that is meant


def visible_files(folder: Path) -> list[Path]:
    return sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))


def list_images(folder: Path, *, archives: bool = False) -> list[Path]:
    """A folder's images, without hidden and other files. Its DICOM files count as one: itself.

    Animations are passed over, and so is a GIF, a WebP or an archive beside another file of its
    name. Unless ``archives`` is set, those count only in a folder that has nothing else.
    """
    files = visible_files(folder)
    images = [path for path in files if suffix(path) not in ("", ".dcm")]
    has_series = any(dicom.is_dicom(path) for path in set(files) - set(images))
    names = {stem(path) for path in images if suffix(path) not in _SECONDARY}

    def counts(path: Path) -> bool:
        if suffix(path) == ".npz" and not archives:
            return not (names or has_series)
        if suffix(path) not in _SECONDARY:
            return True
        is_ours = path.name.endswith("_evolution.gif")  # even if nothing has moved in it
        return not (stem(path) in names or is_ours or raster.is_animation(path))

    return [folder] * has_series + list(filter(counts, images))


def _read_dicom(path: Path, options: ReadOptions) -> Picture:
    if file := dicom.segmentation_in(path):
        return dicom_seg.read(file, options)
    return dicom.read(path, options)


def read(path: Path, options: ReadOptions | None = None) -> Picture:
    """Read an image file, a Zarr store, a folder of DICOM slices, or an image's annotations."""
    options, kind = options or ReadOptions(), suffix(path)
    wants_table = options.labels or options.beside is not None
    if coco.file_of(path):
        return coco.read(path, options)
    if not path.exists():
        raise FileNotFoundError("no such file or folder.")
    if zarr_store.is_zarr(path):
        return zarr_store.read(path, options)
    if path.is_dir() or kind == ".dcm" or (not kind and dicom.is_dicom(path)):
        return _read_dicom(path, options)
    if kind in NIFTI:
        found = nifti.read(path, options)
        table = caret.table_in(nifti.extensions(found.header)) if wants_table else None
        return dataclasses.replace(found, table=table)
    if kind in ITK:
        found = itk.read(path, options)
        return slicer.with_segments(found, itk.fields(path)) if options.labels else found
    if kind in RASTER:
        return raster.read(path, options)
    if kind in TIFF:
        return tiff.read(path, options)
    if kind in (".npy", ".npz"):
        return (npy if kind == ".npy" else npz).read(path, options)
    if yolo.is_yolo(path) and wants_table:
        return yolo.read(path, options)
    known = [*SUFFIXES, *[coco.SUFFIX, yolo.SUFFIX] * wants_table]
    raise ValueError(f"unknown format; the suffix must be one of {', '.join(known)}.")
