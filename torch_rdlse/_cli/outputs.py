"""Writing one input's results."""

from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .._io import render, shapes
from .._io.picture import Picture, suffix
from .._io.write import ANY_ARRAY, TIME_LAPSES, write_array, write_mask
from .._labels import level_sets
from .items import Outcome, frames_of


def check_fit(outputs: dict[str, Path], picture: Picture) -> None:
    """Refuse, before the work, outputs that this picture cannot have."""
    if len(picture.shape) == 2 and "mesh" in outputs:
        raise ValueError("--mesh is for volumes; for an image, use --contours.")
    if len(picture.shape) == 3 and "contours" in outputs:
        raise ValueError("--contours is for images; for a volume, use --mesh.")
    if picture.timed and "mask" in outputs and suffix(outputs["mask"]) not in TIME_LAPSES:
        raise ValueError(f"a time-lapse's mask must be one of {', '.join(TIME_LAPSES)}.")
    if len(picture.shape) == 3 and "mask" in outputs and suffix(outputs["mask"]) not in ANY_ARRAY:
        raise ValueError(f"a volume's mask must be one of {', '.join(ANY_ARRAY)}.")


def _outlines(picture: Picture, outcomes: list[Outcome]) -> Iterator[shapes.Outline]:
    ndim = len(picture.shape)
    for frame, (result, _, labelled) in enumerate(outcomes):
        names = {"frame": frame} if picture.timed else {}
        if labelled:
            for label, phi, corner in level_sets(result.mask, result.phi):
                yield shapes.Outline(names | {"label": +label}, phi, corner)
            continue
        for label, phi in enumerate([result.phi] if result.phi.ndim == ndim else result.phi[1:], 1):
            yield shapes.Outline(names | {"label": label}, phi, (0,) * ndim)


def _film(picture: Picture, outcomes: list[Outcome]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The evolution; or for a time-lapse, each frame with its result."""
    ndim = len(picture.shape)
    return [
        (render.middle(frame.pixels, ndim), mask)
        for frame, (result, film, _) in zip(frames_of(picture), outcomes, strict=True)
        for mask in (*(() if picture.timed else film), render.middle(result.mask, ndim))
    ]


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
            write_mask(path, joined([result.mask for result in results]), picture)
        elif kind == "phi":  # several phases are stored as the winner's margin
            phis = [x.phi if x.phi.ndim == ndim else x.phi.max(0) for x in results]
            write_array(path, joined(phis), picture)
        elif kind == "contours":
            centre = 0.5 if arguments.pixel_origin == "corner" else 0
            shapes.write_contours(
                path, _outlines(picture, outcomes), first_centre=centre, tolerance=tolerance
            )
        elif kind == "mesh":
            shapes.write_mesh(path, _outlines(picture, outcomes), picture, tolerance=tolerance)
        else:
            film = _film(picture, outcomes)
            render.write_frames(path, film if kind == "gif" else film[-1:])
