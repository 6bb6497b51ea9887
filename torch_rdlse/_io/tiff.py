"""TIFF, with the axes and spacing of ImageJ and OME."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .picture import Picture, ReadOptions, channels_first, plain_colours, resolve_channel_axis

_MICRONS = {"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "µm": 1.0, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}


def _spacing(file: Any) -> tuple[dict[str, float], str | None]:
    """The pixel size by axis letter, and its unit."""
    if file.is_ome:
        pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
        found = {} if pixels is None else pixels.attrib
        return {
            axis: float(found[key]) * _MICRONS.get(found.get(f"{key}Unit", "µm"), 1.0)
            for axis in "ZYX"
            if (key := f"PhysicalSize{axis}") in found
        }, "um"
    if file.is_imagej:
        per_unit = file.pages.first.resolution
        sizes = {axis: 1 / count for axis, count in zip("XY", per_unit, strict=True) if count}
        depth = abs(float(file.imagej_metadata.get("spacing", 1.0)))
        return {**sizes, "Z": depth or 1.0}, file.imagej_metadata.get("unit")
    return {}, None


def _check_whole(file: Any, series: Any) -> None:
    """tifffile reads what there is of a stack that is cut short, and only logs the rest."""
    handle, layout = file.filehandle, file.tiff
    handle.seek(file.pages.next_page_offset)
    link = handle.read(layout.offsetsize)
    declared = (file.imagej_metadata or {}).get("images", 1)
    if len(link) < layout.offsetsize or any(link) or math.prod(series.shape[:-2]) < declared:
        raise ValueError("the file is cut short; copy it again.")


def read(path: Path, options: ReadOptions) -> Picture:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        shape, axes = tuple(series.shape), series.axes
        # A stack that was written a page at a time is stored as many series.
        paged = len(shape) == 2 and not file.is_ome and len(file.series) > 1
        paged = paged and all(other.shape == series.shape for other in file.series)
        if paged:
            shape, axes = (len(file.series), *shape), "Z" + axes
        declared = next((axes.index(letter) for letter in "SC" if letter in axes), None)
        # Some versions of tifffile label any array of three or four planes as RGB.
        axis = resolve_channel_axis(shape, declared, file.is_shaped and axes == "SYX", options)
        _check_whole(file, series)
        array = np.stack([part.asarray() for part in file.series]) if paged else series.asarray()
        sizes, unit = _spacing(file)
        pixels = channels_first(array, axis)
        # ImageJ stores a display table as a palette; there the indices are the data.
        if page.photometric.name == "PALETTE" and not (options.labels or file.is_imagej):
            pixels = page.colormap[:, pixels[0]]
        elif page.photometric.name == "MINISWHITE" and pixels.dtype.kind != "f":
            pixels = pixels.max() - pixels if pixels.dtype.kind != "b" else ~pixels
        if "S" in axes or page.photometric.name == "PALETTE":
            alpha = len(pixels) > 1 and any(kind in (1, 2) for kind in page.extrasamples)
            pixels = plain_colours(pixels, alpha=alpha)
    spacing = tuple(sizes.get(letter, sizes.get("X", 1.0)) for letter in "ZYX"[4 - pixels.ndim :])
    return Picture(pixels, spacing if sizes else None, unit=unit)


def write(path: Path, array: np.ndarray, like: Picture) -> None:
    import tifffile

    metadata: dict[str, Any] = {"axes": "ZYX"[3 - array.ndim :]}
    spacing = like.spacing or (1.0,) * array.ndim
    if array.ndim == 3:
        metadata["spacing"] = spacing[0]
    if like.unit:
        metadata["unit"] = like.unit.replace("µ", "u")
    resolution = (1 / spacing[-1], 1 / spacing[-2])
    tifffile.imwrite(
        path, array, imagej=True, resolution=resolution, metadata=metadata, compression="zlib"
    )
