"""Boundaries as GeoJSON polygons and as meshes."""

import json
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._files import atomic, atomic_folder
from .._shapes.outlines import contours, surface
from .._shapes.simplification import simplify_line
from .geometry import Geometry
from .names import file_stems
from .picture import Picture, require

MESHES = ("obj", "stl", "ply")


class Outline(NamedTuple):
    """The zero level of one label."""

    names: dict[str, Any]  # its label, any name of that, and in a time-lapse its frame
    phi: np.ndarray
    corner: tuple[int, ...]  # where φ's first pixel lies in the image


def _area(ring: np.ndarray) -> float:
    x, y = ring.T
    return float(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2


def polygons_of(phi: np.ndarray, tolerance: float) -> list[list[np.ndarray]]:
    """Each outline, followed by its holes."""
    from skimage.measure import points_in_poly

    rings = sorted((ring for ring in contours(phi) if len(ring) > 3), key=_area)
    polygons = [[ring] for ring in rings if _area(ring) > 0]
    for hole in (ring for ring in rings if _area(ring) < 0):
        around = (polygon for polygon in polygons if points_in_poly(hole[:1], polygon[0])[0])
        next(around, []).append(hole)  # the smallest outline that holds it
    return [[simplify_line(ring, tolerance) for ring in polygon] for polygon in polygons]


def write_contours(
    path: Path, outlines: Iterable[Outline], place: Geometry, *, tolerance: float = 0
) -> None:
    """Coordinates are the (x, y) of ``place``, to a thousandth of a pixel."""
    steps, origin = place.affine[:2, -3:-1], place.affine[:2, -1]
    digits = 3 - math.floor(math.log10(np.abs(steps).max()))
    sense = 1 if np.linalg.det(steps) > 0 else -1  # outlines run counter-clockwise
    features = [
        {
            "type": "Feature",
            "properties": names,
            "geometry": {
                "type": "Polygon",
                "coordinates": [
                    ((ring + corner) @ steps.T + origin)[::sense].round(digits).tolist()
                    for ring in polygon
                ],
            },
        }
        for names, phi, corner in outlines
        for polygon in polygons_of(phi, tolerance)
    ]
    collection: dict[str, Any] = {"type": "FeatureCollection", "features": features}
    if (code := (place.system or "").partition("EPSG:")[2]) not in ("", "4326"):
        collection["crs"] = {
            "type": "name",
            "properties": {"name": f"urn:ogc:def:crs:EPSG::{code}"},
        }
    with atomic(path) as draft:
        draft.write_text(json.dumps(collection))


def _meshes(
    outlines: Iterable[Outline], like: Picture, tolerance: float
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Vertices are (x, y, z), in the volume's physical space if it has one. Faces point outward."""
    rotation = np.reshape(like.direction or np.eye(3), (3, 3))
    for names, phi, corner in outlines:
        vertices, faces = surface(phi, spacing=like.spacing, tolerance=tolerance)
        vertices = vertices + np.multiply(corner, like.spacing or 1)
        frame = f"frame_{names['frame']}_" if "frame" in names else ""
        yield (
            frame + names.get("name", f"label_{names['label']}"),
            vertices[:, ::-1] @ rotation.T + (like.origin or 0),
            faces[:, :: 1 if np.linalg.det(rotation) > 0 else -1],
        )


def write_mesh(
    path: Path, outlines: Iterable[Outline], like: Picture, *, tolerance: float = 0
) -> None:
    """One Wavefront file, with an object for each label."""
    with atomic(path) as draft, draft.open("w", encoding="utf-8") as file:
        first = 1
        for name, vertices, faces in _meshes(outlines, like, tolerance):
            file.write(f"o {file_stems([name])[0].replace(' ', '_')}\n")
            np.savetxt(file, vertices, "v %.7g %.7g %.7g")
            np.savetxt(file, first + faces, "f %d %d %d")
            first += len(vertices)


def write_meshes(
    folder: Path, kind: str, outlines: Iterable[Outline], like: Picture, *, tolerance: float = 0
) -> None:
    """A file of STL or PLY for each label that has a surface, under its name."""
    mesh = require("trimesh", "mesh").Trimesh
    found = [x for x in _meshes(outlines, like, tolerance) if len(x[2])]
    with atomic_folder(folder) as draft:
        for name, (_, *parts) in zip(file_stems(x[0] for x in found), found, strict=True):
            mesh(*parts, process=False).export(draft / f"{name}.{kind}")
