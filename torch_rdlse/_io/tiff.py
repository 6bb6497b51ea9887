"""TIFF, with the axes and spacing of ImageJ and OME."""

import math
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .._arrays import plain_colours
from .picture import MICRONS, Picture, ReadOptions, resolve_axes

_SECONDS = {
    "ns": 1e-9,
    "µs": 1e-6,
    "ms": 1e-3,
    "msec": 1e-3,
    "min": 60.0,
    "h": 3600.0,
    "hr": 3600.0,
}


def _ome_attributes(file: Any) -> dict[str, Any]:
    pixels = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
    return {} if pixels is None else pixels.attrib


def _interval(file: Any) -> float:
    """Seconds between frames, or 0."""
    found = _ome_attributes(file) if file.is_ome else file.imagej_metadata or {}
    value, unit = ("TimeIncrement", "TimeIncrementUnit") if file.is_ome else ("finterval", "tunit")
    return float(found.get(value, 0)) * _SECONDS.get(found.get(unit, "s"), 1.0)


def _spacing(file: Any) -> tuple[dict[str, float], str | None]:
    """The pixel size by axis letter, and its unit."""
    if file.is_ome:
        found = _ome_attributes(file)
        return {
            axis: float(found[key]) * MICRONS.get(found.get(f"{key}Unit", "µm"), 1.0)
            for axis in "ZYX"
            if (key := f"PhysicalSize{axis}") in found
        }, "um"
    if file.is_imagej:
        found, per_unit = file.imagej_metadata, file.pages.first.resolution
        sizes = {axis: 1 / count for axis, count in zip("XY", per_unit, strict=True) if count}
        sizes["Z"], unit = abs(float(found.get("spacing", 1.0))) or 1.0, found.get("unit")
        for axis in sizes:
            own = found.get(f"{axis.lower()}unit")
            if own in MICRONS and unit in MICRONS:
                sizes[axis] *= MICRONS[own] / MICRONS[unit]
        return sizes, "um" if MICRONS.get(unit) == 1 else unit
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
        layout = resolve_axes(
            shape,
            options,
            channel=declared,
            time=axes.index("T") if "T" in axes else None,
            # Some versions of tifffile label any array of three or four planes as RGB.
            ambiguous=file.is_shaped and axes == "SYX",
        )
        _check_whole(file, series)
        array = np.stack([part.asarray() for part in file.series]) if paged else series.asarray()
        sizes, unit = _spacing(file)
        timed = layout.time is not None
        pixels = layout.arrange(array).swapaxes(0, int(timed))  # channels first, for now
        # ImageJ stores a display table as a palette; there the indices are the data.
        if page.photometric.name == "PALETTE" and not (options.labels or file.is_imagej):
            pixels = page.colormap[:, pixels[0]]
        elif page.photometric.name == "MINISWHITE" and pixels.dtype.kind != "f":
            pixels = pixels.max() - pixels if pixels.dtype.kind != "b" else ~pixels
        if "S" in axes or page.photometric.name == "PALETTE":
            alpha = len(pixels) > 1 and any(kind in (1, 2) for kind in page.extrasamples)
            pixels = plain_colours(pixels, alpha=alpha)
        interval = _interval(file) if timed else None
    letters = "ZYX"[-len(layout.spatial(shape)) :]
    spacing = tuple(sizes.get(letter, sizes.get("X", 1.0)) for letter in letters) if sizes else None
    return Picture(pixels.swapaxes(0, int(timed)), spacing=spacing, unit=unit, interval=interval)


def write(path: Path, array: np.ndarray, like: Picture) -> None:
    import tifffile

    ndim = len(like.shape)
    metadata: dict[str, Any] = {"axes": "T" * like.timed + "ZYX"[-ndim:]}
    spacing = like.spacing or (1.0,) * ndim
    if ndim == 3:
        metadata["spacing"] = spacing[0]
    if like.unit:
        metadata["unit"] = like.unit.encode("ascii", "backslashreplace").decode()
    if like.interval:
        metadata["finterval"] = like.interval
    if array.dtype == np.uint32:  # ImageJ has no such type; its floats are whole up to 2²⁴
        array = array.astype(np.float32)
    resolution = (1 / spacing[-1], 1 / spacing[-2])
    tifffile.imwrite(
        path, array, imagej=True, resolution=resolution, metadata=metadata, compression="zlib"
    )
