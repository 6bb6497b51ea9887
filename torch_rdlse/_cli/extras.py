"""The files beside a mask: its level set, contours, meshes and pictures."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._io import render, shapes
from .._io.geometry import Geometry
from .._io.labels.coding import Coding
from .._io.picture import Picture, require
from .._io.table import LabelTable
from .._io.write import write_array
from .._labels import level_sets
from .items import Outcome, frames_of
from .results import Result


def check_extras(outputs: dict[str, Path], picture: Picture, arguments: Namespace) -> None:
    """Refuse, before the work, those that this picture cannot have."""
    if len(picture.shape) == 2 and "mesh" in outputs:
        raise ValueError("--mesh is for volumes; for an image, use --contours.")
    if len(picture.shape) == 3 and "contours" in outputs:
        raise ValueError("--contours is for images; for a volume, use --mesh.")
    if "contours" in outputs:
        _coordinates(picture, arguments)
    if arguments.mesh_format not in (None, "obj"):
        require("trimesh", "mesh")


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


def _outlines(result: Result) -> Iterator[shapes.Outline]:
    picture, table = result.image, result.labels.table or LabelTable()
    names = {label.value: label.name for label in table.labels if label.name}
    for frame, outcome in (pair for frames in result.layers for pair in enumerate(frames)):
        place: dict[str, Any] = {"frame": frame} if picture.timed else {}
        coding = outcome.coding
        for rank, phi, corner in _level_sets(outcome, len(picture.shape)):
            label = coding.names[rank].item() if coding else rank
            if label != (coding.background() if coding else 0):
                is_mask = coding and coding.names.tolist() == [0, 255] and not table.labels
                own = place | {"label": 1 if is_mask else +label}
                yield shapes.Outline(
                    own | ({"name": names[label]} if label in names else {}), phi, corner
                )


def _film(result: Result) -> list[tuple[np.ndarray, np.ndarray]]:
    """The evolution; or for a time-lapse, each frame with its result."""
    picture, ndim, film = result.image, len(result.image.shape), []
    for frame, *outcomes in zip(frames_of(picture), *result.layers, strict=True):
        stills = [
            [
                _for_the_eye(ranks, x.coding)
                for ranks in (
                    *(() if picture.timed else x.film),
                    render.middle(x.result.mask, ndim),
                )
            ]
            for x in outcomes
        ]
        for index in range(max(map(len, stills))):
            layers = np.stack([own[min(index, len(own) - 1)] for own in stills])
            film.append((render.middle(frame.pixels, ndim), layers))
    return film


def _for_the_eye(ranks: np.ndarray, coding: Coding | None) -> np.ndarray:
    """Small labels keep their values, and with those their colours from one picture to the next."""
    small = coding and 0 <= coding.names.min() <= coding.names.max() < 255
    return coding.decode(ranks) if coding and small else ranks


def _write_phi(path: Path, result: Result) -> None:
    """Several classes are stored as the winner's margin, and each layer has a plane."""
    picture, phis = result.image, [x.result.phi for frames in result.layers for x in frames]
    planes = np.stack([x if x.ndim == len(picture.shape) else x.max(0) for x in phis])
    like = dataclasses.replace(picture, table=LabelTable())
    write_array(path, planes if picture.timed or len(planes) > 1 else planes[0], like)


def write_extra(kind: str, path: Path, result: Result, arguments: Namespace) -> None:
    picture, tolerance = result.image, arguments.tolerance
    if kind == "phi":
        _write_phi(path, result)
    elif kind == "contours":
        place = _coordinates(picture, arguments)
        shapes.write_contours(path, _outlines(result), place, tolerance=tolerance)
    elif kind == "mesh" and arguments.mesh_format in (None, "obj"):
        shapes.write_mesh(path, _outlines(result), picture, tolerance=tolerance)
    elif kind == "mesh":
        shapes.write_meshes(
            path, arguments.mesh_format, _outlines(result), picture, tolerance=tolerance
        )
    else:
        film = _film(result)
        render.write_frames(path, film if kind == "gif" else film[-1:])
