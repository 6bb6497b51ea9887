"""Where the pixels of an array lie in physical space."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

PATIENT = "LPS"  # x to the left, y to the back and z to the head, as in DICOM and ITK
MICRONS = {
    **{"pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "dm": 1e5, "m": 1e6, "km": 1e9},
    **{"inch": 25400.0, "foot": 304800.0, "US survey foot": 1200e6 / 3937},
    **dict.fromkeys(("um", "µm", "μm", "\\u00B5m", "micron", "microns", "micrometer"), 1.0),
}
_PREFIXES = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "centi": "c", "deci": "d"}
_SYMBOLS = {
    **{
        f"{prefix}{word}": f"{letter}m"
        for prefix, letter in (_PREFIXES | {"": "", "kilo": "k"}).items()
        for word in ("meter", "metre")
    },
    **{"micron": "um", "angstrom": "Å"},
}


def unit_symbol(name: str | None) -> str | None:
    """``"um"`` for any spelling of it, and so on. Other names stay, but for "pixel"."""
    if not name or name.lower() in ("pixel", "pixels", "px", "unknown", "???", "dimensionless"):
        return None
    symbol = _SYMBOLS.get(name.lower().removesuffix("s"), name)
    return "um" if MICRONS.get(symbol) == 1 else symbol


def conversion(unit: str | None, target: str | None) -> float:
    """The factor from one unit to another, or 1 unless both are lengths."""
    return MICRONS[unit] / MICRONS[target] if unit in MICRONS and target in MICRONS else 1.0


def corners(shape: tuple[int, ...]) -> np.ndarray:
    """The outer corners of a grid, as columns of indices that end in a 1."""
    ends = itertools.product(*[(-0.5, size - 0.5) for size in shape], (1.0,))
    return np.array(list(ends)).T


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where the pixels of a :class:`Picture` lie.

    Attributes:
        affine: From ``(row, column, 1)`` to ``(x, y, 1)``, or from ``(slice, row, column, 1)`` to
            ``(x, y, z, 1)``. Whole indices are the pixels' centres. An image with a place in 3D is
            slice 0.
        unit: Of x, y and z, such as ``"mm"``; None if the file does not say.
        system: ``"LPS"`` for a patient, one like ``"EPSG:32633"`` for a map, or None.
        positioned: Whether the file gives a position. If not, the first corner lies at zero.
    """

    affine: np.ndarray
    unit: str | None = None
    system: str | None = None
    positioned: bool = True


def picture_fields(geometry: Geometry, ndim: int) -> dict[str, Any]:
    """The options that give a ``Picture`` of so many axes this geometry."""
    linear = geometry.affine[:-1, :-1]
    lengths = np.linalg.norm(linear, axis=0)
    if not (np.isfinite(geometry.affine).all() and lengths.all()):
        raise ValueError("its pixels have no size, or no finite place; mend its header.")
    return {
        "spacing": tuple(float(f"{h:.12g}") for h in lengths[-ndim:]),
        "thickness": float(lengths[0]) if len(lengths) > ndim else 1.0,
        "origin": tuple(geometry.affine[:-1, -1].tolist()),
        "direction": tuple((linear / lengths)[:, ::-1].ravel().tolist()),
        "unit": geometry.unit,
        "system": geometry.system,
    }


def extent_in_words(geometry: Geometry, shape: tuple[int, ...]) -> str:
    """Like "x 0 to 40, y -20 to 20 mm (LPS)"."""
    axes = len(geometry.affine) - 1
    places = (geometry.affine @ corners((1,) * (axes - len(shape)) + shape))[:-1]
    spans = [f"{x} {at.min():.9g} to {at.max():.9g}" for x, at in zip("xyz", places, strict=False)]
    unit, system = geometry.unit, geometry.system
    return ", ".join(spans) + (f" {unit}" if unit else "") + (f" ({system})" if system else "")
