"""Reading images, whatever the format."""

from pathlib import Path

import numpy as np

from .._arrays import pillow_pixels, plain_colours
from . import dicom, itk, nifti, tiff
from .picture import (
    ITK,
    NIFTI,
    RASTER,
    SUFFIXES,
    TIFF,
    Axes,
    Picture,
    ReadOptions,
    check_size,
    resolve_axes,
    suffix,
)


def list_images(folder: Path) -> list[Path]:
    """A folder's images, without hidden and other files. Its DICOM files count as one: itself."""
    files = sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
    images = [path for path in files if suffix(path) not in ("", ".dcm")]
    has_series = any(dicom.is_dicom(path) for path in set(files) - set(images))
    return [folder, *images] if has_series else images


def read(path: Path, options: ReadOptions | None = None) -> Picture:
    """Read an image file or a folder of DICOM slices."""
    options, kind = options or ReadOptions(), suffix(path)
    if not path.exists():
        raise FileNotFoundError("no such file or folder.")
    if path.is_dir() or kind == ".dcm" or (not kind and dicom.is_dicom(path)):
        return dicom.read(path, options)
    if kind in NIFTI:
        return nifti.read(path, options)
    if kind in ITK:
        return itk.read(path, options)
    if kind in RASTER:
        return _read_raster(path, options)
    if kind in TIFF:
        return tiff.read(path, options)
    if kind == ".npy":
        return _read_array(path, options)
    raise ValueError(f"unknown format; the suffix must be one of {', '.join(SUFFIXES)}.")


def _read_raster(path: Path, options: ReadOptions) -> Picture:
    from PIL import Image, ImageOps

    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None  # ours applies instead
    try:
        opened = Image.open(path)
    finally:
        Image.MAX_IMAGE_PIXELS = limit
    with opened:
        check_size(opened.size[::-1], len(opened.getbands()), options)
        if opened.format == "PNG" and getattr(opened, "n_frames", 1) > 1:
            raise ValueError("it is an animation; save one frame, or a TIFF stack.")
        deep = opened.format == "PNG" and str(opened.tile[0].args).endswith(("A;16B", "RGB;16B"))
        image = ImageOps.exif_transpose(opened)
    if not deep:
        return Picture(Axes(0).arrange(pillow_pixels(image, labels=options.labels)))
    import imagecodecs  # Pillow keeps only the high byte of 16-bit colour

    pixels = Axes(2).arrange(imagecodecs.png_decode(path.read_bytes()))
    return Picture(plain_colours(pixels, alpha=len(pixels) in (2, 4)))


def _read_array(path: Path, options: ReadOptions) -> Picture:
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(
            "it is cut short or holds Python objects, which are never unpickled; "
            "save an array of numbers with numpy.save."
        ) from error
    shape = stored.shape
    ambiguous = len(shape) == 3 and (1 < shape[0] <= 4 or 1 < shape[-1] <= 4)
    single = next(
        (axis for axis in (0, len(shape) - 1) if len(shape) > 2 and shape[axis] == 1), None
    )
    axes = resolve_axes(shape, options, channel=single, ambiguous=ambiguous and single is None)
    return Picture(axes.arrange(np.array(stored)))
