"""TIFF, with the axes, spacing and positions of ImageJ and OME."""

import math
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ..._arrays import plain_colours
from ..geometry import conversion, picture_fields, unit_symbol
from ..labels.colours import painted, palette_of, with_alpha
from ..picture import Colours, Picture, ReadOptions, resolve_axes
from . import tags as tiff_tags
from .tags import RESOLUTION_UNIT, X_RESOLUTION, Y_RESOLUTION, Tags

_SECONDS = {
    "ns": 1e-9,
    "µs": 1e-6,
    "ms": 1e-3,
    "msec": 1e-3,
    "min": 60.0,
    "h": 3600.0,
    "hr": 3600.0,
}
_IMAGEJ_TYPES = (np.uint8, np.uint16, np.int16, np.float32)


class _Calibration(NamedTuple):
    """By axis letter."""

    sizes: dict[str, float]
    unit: str | None
    corner: dict[str, float]  # of the first pixel


def _ome_attributes(file: Any, element: str = "Pixels") -> dict[str, Any]:
    found = ElementTree.fromstring(file.ome_metadata).find(f".//{{*}}{element}")
    return {} if found is None else found.attrib


def _interval(file: Any) -> float:
    """Seconds between frames, or 0."""
    found = _ome_attributes(file) if file.is_ome else file.imagej_metadata or {}
    value, unit = ("TimeIncrement", "TimeIncrementUnit") if file.is_ome else ("finterval", "tunit")
    return float(found.get(value, 0)) * _SECONDS.get(found.get(unit, "s"), 1.0)


def _ome_lengths(found: dict[str, Any], name: str) -> dict[str, float]:
    return {
        axis: float(found[key]) * conversion(unit_symbol(found.get(f"{key}Unit")), "um")
        for axis in "ZYX"
        if (key := name + axis) in found
    }


def _calibration(file: Any, tags: Tags) -> _Calibration:
    if file.is_ome and (sizes := _ome_lengths(_ome_attributes(file), "PhysicalSize")):
        return _Calibration(sizes, "um", _ome_lengths(_ome_attributes(file, "Plane"), "Position"))
    found, own = file.imagej_metadata, tiff_tags.calibration(tags)
    if not found or (tags.get(RESOLUTION_UNIT, 1) > 1 and "unit" not in found):
        return _Calibration(*own, {})
    sizes = {"X": 1 / tags.get(X_RESOLUTION, 1), "Y": 1 / tags.get(Y_RESOLUTION, 1)}
    sizes["Z"], unit = abs(float(found.get("spacing", 1.0))) or 1.0, unit_symbol(found.get("unit"))
    corner = {}
    for axis in sizes:
        sizes[axis] *= conversion(unit_symbol(found.get(f"{axis.lower()}unit")), unit)
        if (key := f"{axis.lower()}origin") in found:  # the pixel that lies at zero
            corner[axis] = -float(found[key]) * sizes[axis]
    return _Calibration(sizes, unit, corner)


def _place(file: Any, tags: Tags, ndim: int) -> dict[str, Any]:
    """The options that give a ``Picture`` its geometry."""
    if ndim == 2 and tiff_tags.is_on_a_map(tags):
        return picture_fields(tiff_tags.place_on_a_map(tags), ndim)
    (sizes, unit, corner), letters = _calibration(file, tags), "XYZ"[:ndim]
    if not sizes:
        return {}
    steps = [sizes.get(axis, sizes.get("X", 1.0)) for axis in letters]
    place: dict[str, Any] = {"spacing": tuple(steps[::-1]), "unit": unit}
    if corner:
        place["origin"] = tuple(
            corner.get(x, 0) + h / 2 for x, h in zip(letters, steps, strict=True)
        )
        place["direction"] = tuple(np.eye(ndim).ravel().tolist())
    return place


def _check_whole(file: Any, series: Any) -> None:
    """tifffile reads what there is of a stack that is cut short, and only logs the rest."""
    handle, layout = file.filehandle, file.tiff
    handle.seek(file.pages.next_page_offset)
    link = handle.read(layout.offsetsize)
    declared = (file.imagej_metadata or {}).get("images", 1)
    if len(link) < layout.offsetsize or any(link) or math.prod(series.shape[:-2]) < declared:
        raise ValueError("the file is cut short; copy it again.")


def _channels(pixels: np.ndarray, file: Any, options: ReadOptions) -> np.ndarray:
    """What a viewer would show of the stored values, with the channels first."""
    page, axes = file.pages.first, file.series[0].axes
    kind = page.photometric.name
    # ImageJ stores a display table as a palette; there the indices are the data.
    if kind == "PALETTE" and not (options.labels or file.is_imagej):
        return plain_colours(page.colormap[:, pixels[0]], alpha=False)
    if kind == "MINISWHITE" and pixels.dtype.kind != "f" and not options.labels:
        pixels = pixels.max() - pixels if pixels.dtype.kind != "b" else ~pixels
    # Writers call any fourth band alpha, so whoever names the channels' axis gets them all.
    if "S" not in axes or "C" in axes or isinstance(options.channel_axis, int):
        return pixels
    alpha = len(pixels) > 1 and any(kind in (1, 2) for kind in page.extrasamples)
    if options.beside and pixels.dtype.kind == "f":  # the scores of as many classes
        return pixels
    return with_alpha(pixels) if alpha and options.alpha else plain_colours(pixels, alpha=alpha)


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
        order = list(range(len(axes)))
        if "C" in axes and "S" in axes:  # each channel's samples are channels too
            order.sort(key=lambda k: axes[k] in "CS")
            count = shape[order[-2]] * shape[order[-1]]
            shape, axes = (*(shape[k] for k in order[:-2]), count), "".join(axes[k] for k in order)
        declared = next((axes.index(letter) for letter in "CS" if letter in axes), None)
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
        timed, tags = layout.time is not None, tiff_tags.tags_of(page)
        pixels = layout.arrange(array.transpose(order).reshape(shape)).swapaxes(0, int(timed))
        indexed = options.labels and page.photometric.name == "PALETTE"
        return Picture(
            _channels(pixels, file, options).swapaxes(0, int(timed)),
            interval=_interval(file) if timed else None,
            tags=tags,
            nodata=tiff_tags.no_data(page),
            colours=_palette(page.colormap) if indexed else None,
            **_place(file, tags, len(layout.spatial(shape))),
        )


def _palette(colormap: np.ndarray) -> Colours:
    rows = (colormap >> 8 if colormap.max() > 255 else colormap).T.tolist()
    return Colours(dict(enumerate(map(tuple, rows))), True)


def _geometry(like: Picture) -> tuple[dict[str, Any], dict[str, Any]]:
    """ImageJ's metadata, and tifffile's options."""
    tags, ndim = like.tags or {}, len(like.shape)
    options: dict[str, Any] = {"extratags": tiff_tags.to_write(tags)}
    if like.spacing is None or tiff_tags.is_on_a_map(tags):
        options["resolution"] = tags.get(X_RESOLUTION, 1), tags.get(Y_RESOLUTION, 1)
        return {}, options | {"resolutionunit": tags.get(RESOLUTION_UNIT, 1)}
    options["resolution"] = 1 / like.spacing[-1], 1 / like.spacing[-2]
    own_unit = like.unit == tiff_tags.calibration(tags)[1]
    options["resolutionunit"] = tags.get(RESOLUTION_UNIT, 1) if like.unit and own_unit else 1
    metadata: dict[str, Any] = {"spacing": like.spacing[0]} if ndim == 3 else {}
    if like.unit:
        metadata["unit"] = like.unit.encode("ascii", "backslashreplace").decode()
    # An origin without its directions would be a wrong place.
    if like.origin and like.system is None and like.direction == tuple(np.eye(ndim).ravel()):
        for axis, origin, h in zip("xyz", like.origin, like.spacing[::-1], strict=False):
            metadata[f"{axis}origin"] = 0.5 - origin / h
    return metadata, options


def write(path: Path, array: np.ndarray, like: Picture, colours: Colours | None = None) -> None:
    import tifffile

    metadata, options = _geometry(like)
    metadata["axes"] = "T" * like.timed + "ZYX"[-len(like.shape) :]
    if like.table and not like.timed and array.ndim > len(like.shape):  # planes, as channels
        array, metadata["axes"] = np.moveaxis(array, 0, -3), metadata["axes"].replace("Y", "CY")
    if like.interval:
        metadata["finterval"] = like.interval
    options["photometric"] = "minisblack"
    if colours and not colours.indexed:
        array, options["photometric"] = painted(array, colours), "rgb"
        metadata["axes"] += "S"
    elif colours and array.dtype == np.uint8:
        options["photometric"] = "palette"
        options["colormap"] = palette_of(colours)[:, :3].T.astype(np.uint16) * 257
    if array.dtype == np.uint8 or (array.dtype in _IMAGEJ_TYPES and not colours):
        options |= {"imagej": True, "metadata": metadata}
    else:  # tifffile would refuse these for ImageJ, whose description still carries the geometry
        options |= {"description": tifffile.imagej_description(array.shape, **metadata)}
        options["metadata"] = None
    tifffile.imwrite(path, array, compression="zlib", **options)
