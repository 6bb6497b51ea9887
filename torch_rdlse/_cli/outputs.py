"""Writing one input's results."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._io import render, shapes
from .._io.geometry import Geometry
from .._io.labels.coding import Coding
from .._io.picture import Picture, suffix
from .._io.write import ANY_ARRAY, TIME_LAPSES, write_array, write_mask
from .._labels import level_sets
from .items import Outcome, frames_of


def check_fit(outputs: dict[str, Path], picture: Picture, arguments: Namespace) -> None:
    """Refuse, before the work, outputs that this picture cannot have."""
    if len(picture.shape) == 2 and "mesh" in outputs:
        raise ValueError("--mesh is for volumes; for an image, use --contours.")
    if len(picture.shape) == 3 and "contours" in outputs:
        raise ValueError("--contours is for images; for a volume, use --mesh.")
    if "contours" in outputs:
        _coordinates(picture, arguments)
    if picture.timed and "mask" in outputs and suffix(outputs["mask"]) not in TIME_LAPSES:
        raise ValueError(f"a time-lapse's mask must be one of {', '.join(TIME_LAPSES)}.")
    if len(picture.shape) == 3 and "mask" in outputs and suffix(outputs["mask"]) not in ANY_ARRAY:
        raise ValueError(f"a volume's mask must be one of {', '.join(ANY_ARRAY)}.")


def _coordinates(picture: Picture, arguments: Namespace) -> Geometry:
    """Those of the contours."""
    if arguments.coordinates == "pixels":
        centre = 0.5 if arguments.pixel_origin == "corner" else 0
        return Geometry(np.array([[0, 1, centre], [1, 0, centre], [0, 0, 1]]))
    if (place := picture.geometry) is None:
        raise ValueError("it has no geometry; drop --coordinates physical, or add --spacing.")
    if len(place.affine) > 3 and not np.allclose(place.affine[2, 1:3], 0):
        raise ValueError("it does not lie in a plane of x and y; drop --coordinates physical.")
    return place


def _level_sets(outcome: Outcome, ndim: int) -> Iterator[tuple[int, np.ndarray, tuple[int, ...]]]:
    """Each one's rank, its φ, and where that begins."""
    mask, phi = outcome.result.mask, outcome.result.phi
    if outcome.labelled:
        return level_sets(mask, phi)
    planes = (-phi, phi) if phi.ndim == ndim else phi
    return ((rank, plane, (0,) * ndim) for rank, plane in enumerate(planes))


def _outlines(picture: Picture, outcomes: list[Outcome]) -> Iterator[shapes.Outline]:
    for frame, outcome in enumerate(outcomes):
        names, coding = {"frame": frame} if picture.timed else {}, outcome.coding
        for rank, phi, corner in _level_sets(outcome, len(picture.shape)):
            label = coding.names[rank].item() if coding else rank
            if label != (coding.background() if coding else 0):
                is_mask = coding and coding.names.tolist() == [0, 255]
                yield shapes.Outline(names | {"label": 1 if is_mask else +label}, phi, corner)


def _film(picture: Picture, outcomes: list[Outcome]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The evolution; or for a time-lapse, each frame with its result."""
    ndim = len(picture.shape)
    return [
        (render.middle(frame.pixels, ndim), _for_the_eye(ranks, x.coding))
        for frame, x in zip(frames_of(picture), outcomes, strict=True)
        for ranks in (*(() if picture.timed else x.film), render.middle(x.result.mask, ndim))
    ]


def _for_the_eye(ranks: np.ndarray, coding: Coding | None) -> np.ndarray:
    """Small labels keep their values, and with those their colours from one picture to the next."""
    small = coding and 0 <= coding.names.min() <= coding.names.max() < 255
    return coding.decode(ranks) if coding and small else ranks


def write_outputs(
    outputs: dict[str, Path], picture: Picture, outcomes: list[Outcome], arguments: Namespace
) -> None:
    """``outcomes`` has one for each frame."""

    def joined(arrays: list[np.ndarray]) -> np.ndarray:
        return np.stack(arrays) if picture.timed else arrays[0]

    results, ndim = [outcome.result for outcome in outcomes], len(picture.shape)
    tolerance = arguments.tolerance
    for kind, path in outputs.items():
        if kind == "mask":
            colours = next((x.coding.colours for x in outcomes if x.coding), None)
            like = dataclasses.replace(picture, colours=colours)
            write_mask(path, joined([outcome.labels() for outcome in outcomes]), like)
        elif kind == "phi":  # several phases are stored as the winner's margin
            phis = [x.phi if x.phi.ndim == ndim else x.phi.max(0) for x in results]
            write_array(path, joined(phis), picture)
        elif kind == "contours":
            place = _coordinates(picture, arguments)
            shapes.write_contours(path, _outlines(picture, outcomes), place, tolerance=tolerance)
        elif kind == "mesh":
            shapes.write_mesh(path, _outlines(picture, outcomes), picture, tolerance=tolerance)
        else:
            film = _film(picture, outcomes)
            render.write_frames(path, film if kind == "gif" else film[-1:])
