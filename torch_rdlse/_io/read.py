"""Reading images, whatever the format."""

from pathlib import Path

from .formats import dicom, itk, nifti, npy, raster, tiff, zarr_store
from .picture import ITK, NIFTI, RASTER, SUFFIXES, TIFF, Picture, ReadOptions, suffix


def list_images(folder: Path) -> list[Path]:
    """A folder's images, without hidden and other files. Its DICOM files count as one: itself."""
    files = sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
    images = [path for path in files if suffix(path) not in ("", ".dcm")]
    has_series = any(dicom.is_dicom(path) for path in set(files) - set(images))
    return [folder, *images] if has_series else images


def read(path: Path, options: ReadOptions | None = None) -> Picture:
    """Read an image file, a Zarr store or a folder of DICOM slices."""
    options, kind = options or ReadOptions(), suffix(path)
    if not path.exists():
        raise FileNotFoundError("no such file or folder.")
    if zarr_store.is_zarr(path):
        return zarr_store.read(path, options)
    if path.is_dir() or kind == ".dcm" or (not kind and dicom.is_dicom(path)):
        return dicom.read(path, options)
    if kind in NIFTI:
        return nifti.read(path, options)
    if kind in ITK:
        return itk.read(path, options)
    if kind in RASTER:
        return raster.read(path, options)
    if kind in TIFF:
        return tiff.read(path, options)
    if kind == ".npy":
        return npy.read(path, options)
    raise ValueError(f"unknown format; the suffix must be one of {', '.join(SUFFIXES)}.")
