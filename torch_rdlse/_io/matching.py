"""How the pixels of a second array lie among those of its image."""

import warnings

import numpy as np

from .geometry import PATIENT, Geometry, conversion, corners, extent_in_words
from .picture import Picture

MATCHES = ("position", "extent", "shown", "stored")
ADVICE = " If a header is wrong and both cover the same, match by extent (--match extent)."
SLACK = 0.05  # of a pixel, for the rounding in headers


def padded(shape: tuple[int, ...], axes: int) -> tuple[int, ...]:
    return (1,) * (axes - len(shape)) + shape


def apart(found: Picture, image: Picture, reason: str) -> ValueError:
    own, other = (extent_in_words(x.geometry, x.shape) for x in (found, image) if x.geometry)
    return ValueError(
        f"{reason}: it lies at {own}, and the image at {other}. Check that they belong together."
        + ADVICE
    )


def _span(picture: Picture) -> float:
    return float(np.multiply(picture.shape, picture.spacing or 1).max())


def _in_unit(own: Geometry, image: Geometry, sizes: float) -> float:
    """The factor to the image's unit. ``sizes`` is the ratio of their extents as they are.

    Many tools drop the unit, and some convert to millimetres first.
    """
    if own.unit and image.unit:
        return conversion(own.unit, image.unit)
    guesses = [conversion(own.unit or x, image.unit or x) for x in ("mm", "um")]
    return min([1.0, *guesses], key=lambda factor: abs(np.log(sizes * factor)))


def _physical(found: Picture, image: Picture, own: Geometry, other: Geometry) -> np.ndarray | None:
    """From the image's indices to those of ``found``, if their affines can be compared."""
    affines = [own.affine.copy(), other.affine]
    if len(affines[0]) != len(affines[1]):  # one has no z, so neither's counts
        if len(found.shape) + len(image.shape) > 4:
            return None
        affines = [x if len(x) == 3 else x[np.ix_((0, 1, 3), (1, 2, 3))] for x in affines]
    if min(np.linalg.matrix_rank(x[:-1, :-1]) for x in affines) < len(affines[0]) - 1:
        return None
    affines[0][:-1] *= _in_unit(own, other, _span(found) / _span(image))
    return np.linalg.solve(*affines)


def _is_strided(own: tuple[int, ...], full: tuple[int, ...]) -> bool:
    stride = round(max(full) / max(own))
    pairs = zip(own, full, strict=False)
    return stride > 1 and len(own) == len(full) and all(abs(a - b / stride) < 1 for a, b in pairs)


def _is_borne_out(mapping: np.ndarray, found: Picture, image: Picture) -> bool:
    """Whether a header that may be a tool's default makes it a crop, or a resampled whole."""
    axes, inverse = len(mapping) - 1, np.linalg.inv(mapping)
    edges = (inverse @ corners(padded(found.shape, axes)))[:-1] + 0.5
    low, high = edges.min(1), padded(image.shape, axes) - edges.max(1)  # the margins that it leaves
    sides = np.abs(inverse[:-1, :-1]).sum(1)
    margins, slack = np.stack([low, high]), np.abs(sides - 1) + SLACK
    is_crop = np.allclose(sides, 1, atol=1e-3) and (margins >= -SLACK).all()
    return bool(is_crop or (np.abs(margins) <= slack).all())


def _may_be_a_default(
    mapping: np.ndarray, found: Picture, own: Geometry, image: Picture, other: Geometry
) -> bool:
    """Whether its header is what tools give a bare array: at zero, and along the axes."""
    steps = own.affine[:-1, -2::-1]
    if own.affine[:-1, -1].any() or (steps - np.diag(np.diag(steps))).any():
        return False
    blank = bool((np.abs(np.diag(steps)) == 1).all())
    if not other.affine[:-1, -1].any() and (np.diag(mapping) > 0).all():  # the image's is like it
        return blank and not np.allclose(mapping, np.eye(len(mapping)))
    return blank or abs(_span(found) / _span(image) - 1) < 0.05


def relation(found: Picture, image: Picture, match: str | None) -> np.ndarray | None:
    """The affine from the image's indices to those of ``found``; None to go by their extents."""
    own, other = found.geometry, image.geometry
    if own is None or other is None or match == "extent":
        return None
    if own.system != other.system and not {own.system, other.system} & {None, PATIENT, "map"}:
        raise apart(found, image, "it is in another coordinate system, and must be reprojected")
    mapping = _physical(found, image, own, other)
    if mapping is None or match == "position":
        return mapping
    if not (own.positioned or other.positioned):
        return None
    if np.allclose(mapping, np.eye(len(mapping)), atol=1e-3) and _is_strided(
        found.shape, image.shape
    ):
        _warn(f"It has the header of its image, but the shape {found.shape}")
        return None
    comparable = own.positioned and other.positioned and own.system == other.system
    comparable |= not {own.system, other.system} & {None, PATIENT}
    if comparable and not _may_be_a_default(mapping, found, own, image, other):
        return mapping
    if _is_borne_out(mapping, found, image):
        return mapping
    if comparable:
        _warn("Its header puts it at zero, off the image")
    return None


def _warn(reason: str) -> None:
    warnings.warn(
        f"{reason}, so it is taken to cover the image. If the header is right, match by position.",
        stacklevel=3,
    )
