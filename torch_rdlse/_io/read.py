"""Reading images, whatever the format."""

from pathlib import Path

import numpy as np

from . import medical, tiff
from .picture import (
    MEDICAL,
    RASTER,
    SUFFIXES,
    TIFF,
    Picture,
    ReadOptions,
    channels_first,
    check_size,
    plain_colours,
    resolve_channel_axis,
    suffix,
)


def list_images(folder: Path) -> list[Path]:
    """A folder's images, without hidden and other files. Its DICOM files count as one: itself."""
    files = sorted(p for p in folder.iterdir() if p.is_file() and not p.name.startswith("."))
    images = [path for path in files if suffix(path) not in ("", ".dcm")]
    has_series = any(medical.is_dicom(path) for path in set(files) - set(images))
    return [folder, *images] if has_series else images


def read(path: Path, options: ReadOptions | None = None) -> Picture:
    """Read an image file or a folder of DICOM slices."""
    options, kind = options or ReadOptions(), suffix(path)
    if not path.exists():
        raise FileNotFoundError("no such file or folder.")
    if path.is_dir() or kind in MEDICAL or (not kind and medical.is_dicom(path)):
        return medical.read(path, options)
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
    if deep:  # Pillow keeps only the high byte of 16-bit colour
        import imagecodecs

        array = imagecodecs.png_decode(path.read_bytes())
        alpha = array.shape[-1] in (2, 4)
    else:
        if image.mode in ("CMYK", "YCbCr", "PA") or (image.mode == "P" and not options.labels):
            image = image.convert("RGBA")
        array, alpha = (
            np.asarray(image.convert("L") if image.mode == "1" else image),
            "A" in image.mode,
        )
    return Picture(
        plain_colours(channels_first(array, -1 if array.ndim == 3 else None), alpha=alpha)
    )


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
    axis = resolve_channel_axis(shape, single, ambiguous and single is None, options)
    return Picture(channels_first(np.array(stored), axis))
