"""TIFF's own tags for resolution and orientation, and GeoTIFF's for a place on a map."""

from typing import Any

import numpy as np

from ..geometry import Geometry

ORIENTATION, X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT = 274, 282, 283, 296
INCH, CENTIMETRE = 2, 3  # resolution units
_SCALE, _TIE_POINTS, _MATRIX, _KEYS, _NUMBERS, _TEXTS = 33550, 33922, 34264, 34735, 34736, 34737
_NO_DATA = 42113
# The types of the tags that are copied, as tifffile names them.
_TYPES = {ORIENTATION: "H", _KEYS: "H", _TEXTS: "s"} | dict.fromkeys(
    (_SCALE, _TIE_POINTS, _MATRIX, _NUMBERS), "d"
)
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED, _LINEAR_UNIT = 1024, 1025, 2048, 3072, 3076  # GeoKeys
_UNITS = {9001: "m", 9002: "foot", 9003: "US survey foot"}
_USER_DEFINED = 32767
# To view each orientation: whether the array is transposed, and which axes are flipped then.
_TURNS = {
    1: (False, ()), 2: (False, (-1,)), 3: (False, (-2, -1)), 4: (False, (-2,)),
    5: (True, ()), 6: (True, (-1,)), 7: (True, (-2, -1)), 8: (True, (-2,)),
}  # fmt: skip

Tags = dict[int, Any]


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """As a viewer shows them."""
    transposed, flipped = _TURNS.get(orientation, _TURNS[1])
    return np.flip(pixels.swapaxes(-2, -1) if transposed else pixels, flipped)


def inverse(orientation: int) -> int:
    """The one that undoes it."""
    return {6: 8, 8: 6}.get(orientation, orientation)


def no_data(page: Any) -> float | None:
    """GDAL's value for pixels that have none. NaN needs no tag."""
    try:
        value = float(page.tags[_NO_DATA].value.replace(",", "."))
    except (KeyError, ValueError):
        return None
    return None if np.isnan(value) else value


def tags_of(page: Any) -> Tags:
    tags = {code: page.tags[code].value for code in _TYPES if code in page.tags}
    if X_RESOLUTION in page.tags and Y_RESOLUTION in page.tags and all(page.resolution):
        tags[X_RESOLUTION], tags[Y_RESOLUTION] = page.resolution
        tags[RESOLUTION_UNIT] = int(page.resolutionunit)
    return tags


def to_write(tags: Tags) -> list[tuple[Any, ...]]:
    """All but the resolution, as tifffile's ``extratags``."""
    values = {code: np.ravel(tags[code]).tolist() for code in _TYPES if code in tags}
    return [
        (code, "s", 0, x[0].encode() if isinstance(x[0], str) else x[0], True)
        if _TYPES[code] == "s"
        else (code, _TYPES[code], len(x), x, code != ORIENTATION)
        for code, x in values.items()
    ]


def calibration(tags: Tags) -> tuple[dict[str, float], str | None]:
    """The pixel size by axis letter, and its unit. Square dots an inch are only for printing."""
    x, y, unit = (tags.get(code, 1) for code in (X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT))
    if x == y and unit < CENTIMETRE:
        return {}, None
    return {"X": 1 / x, "Y": 1 / y}, {INCH: "inch", CENTIMETRE: "cm", 4: "mm", 5: "um"}.get(unit)


def _keys(tags: Tags) -> dict[int, int]:
    """The GeoKeys that are single numbers."""
    entries = np.reshape(tags.get(_KEYS, ()), (-1, 4))[1:].tolist()
    return {key: value for key, location, _, value in entries if location == 0}


def _first_centre(tags: Tags) -> float:
    """In the raster coordinates of the tags: pixels are areas, unless they are points."""
    return 0.0 if _keys(tags).get(_RASTER) == 2 else 0.5


def is_on_a_map(tags: Tags) -> bool:
    return _MATRIX in tags or (_SCALE in tags and _TIE_POINTS in tags)


def place_on_a_map(tags: Tags) -> Geometry:
    if _MATRIX in tags:
        to_map = np.reshape(tags[_MATRIX], (4, 4))[np.ix_((0, 1, 3), (0, 1, 3))].astype(float)
    else:
        steps, (column, row, _, x, y, _) = tags[_SCALE], tags[_TIE_POINTS][:6]
        to_map = np.diag([steps[0], -steps[1], 1.0])
        to_map[:2, 2] = x - column * steps[0], y + row * steps[1]
    keys, centre = _keys(tags), _first_centre(tags)
    code = keys.get(_PROJECTED) or keys.get(_GEOGRAPHIC) or _USER_DEFINED
    in_degrees = keys.get(_MODEL) == 2 or (_GEOGRAPHIC in keys and _PROJECTED not in keys)
    return Geometry(
        to_map @ [[0, 1, centre], [1, 0, centre], [0, 0, 1]],
        "degree" if in_degrees else _UNITS.get(keys.get(_LINEAR_UNIT, 0)),
        "map" if code == _USER_DEFINED else f"EPSG:{code}",
    )


def resampled(tags: Tags, ratios: np.ndarray) -> Tags:
    """For a grid over the same place, whose pixels are so many times as large along (x, y)."""
    tags = dict(tags)
    shift = (0.5 - _first_centre(tags)) * (ratios - 1)  # of the raster's zero, in former pixels
    if X_RESOLUTION in tags and (tags[RESOLUTION_UNIT] >= INCH or calibration(tags)[0]):
        tags[X_RESOLUTION] /= ratios[0]
        tags[Y_RESOLUTION] /= ratios[1]
    if _SCALE in tags:
        tags[_SCALE] = (*np.multiply(tags[_SCALE][:2], ratios), *tags[_SCALE][2:])
    if _TIE_POINTS in tags:
        points = np.array(tags[_TIE_POINTS], float).reshape(-1, 6)
        points[:, :2] = (points[:, :2] - shift) / ratios
        tags[_TIE_POINTS] = tuple(points.ravel())
    if _MATRIX in tags:
        to_former = np.diag([*ratios, 1.0, 1.0])
        to_former[:2, 3] = shift
        tags[_MATRIX] = tuple((np.reshape(tags[_MATRIX], (4, 4)) @ to_former).ravel())
    return tags
