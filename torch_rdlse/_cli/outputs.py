"""Writing one input's results, and the summary of them all."""

import csv
import math
from pathlib import Path
from typing import Any

import numpy as np

from .._io import render, shapes
from .._io.picture import Picture, suffix
from .._io.write import ANY_ARRAY, atomic, write_array, write_mask
from .solvers import Outcome

COLUMNS = ("input", "output", "status", "pixels", "size", "steps", "converged", "backend", "error")


def check_fit(outputs: dict[str, Path], picture: Picture) -> None:
    """Refuse, before the work, outputs that this picture cannot have."""
    if len(picture.shape) == 2 and "mesh" in outputs:
        raise ValueError("--mesh is for volumes; for an image, use --contours.")
    if len(picture.shape) == 3 and "contours" in outputs:
        raise ValueError("--contours is for images; for a volume, use --mesh.")
    if len(picture.shape) == 3 and "mask" in outputs and suffix(outputs["mask"]) not in ANY_ARRAY:
        raise ValueError(f"a volume's mask must be one of {', '.join(ANY_ARRAY)}.")


def write_outputs(outputs: dict[str, Path], picture: Picture, outcome: Outcome) -> None:
    mask, phi, ndim = outcome.result.mask, outcome.result.phi, len(picture.shape)
    level_sets = {1: phi} if phi.ndim == ndim else dict(enumerate(phi[1:], 1))
    for kind, path in outputs.items():
        if kind == "mask":
            write_mask(path, mask, picture)
        elif kind == "phi":  # several phases are stored as the winner's margin
            write_array(path, phi if phi.ndim == ndim else phi.max(0), picture)
        elif kind == "contours":
            shapes.write_contours(path, level_sets)
        elif kind == "mesh":
            shapes.write_mesh(path, level_sets, picture)
        else:
            frames = [*(outcome.frames if kind == "gif" else []), render.middle(mask, ndim)]
            render.write_frames(path, render.middle(picture.pixels, ndim), frames)


def measure(mask: np.ndarray, picture: Picture) -> dict[str, Any]:
    """The foreground's pixels, and its area or volume in the units of the spacing."""
    pixels = int(np.count_nonzero(mask))
    return {"pixels": pixels, "size": f"{pixels * math.prod(picture.spacing or ()):.10g}"}


def _as_text(value: Any) -> str:
    """Keep a spreadsheet from reading a name as a formula, a number or a date."""
    text = str(value)
    risky = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return f"'{text}" if risky or (text and not any(c.isalpha() for c in text)) else text


def write_summary(path: Path, rows: list[dict[str, Any]]) -> None:
    # The byte-order mark is what tells Excel that the names are UTF-8.
    with atomic(path) as draft, draft.open("w", -1, "utf-8-sig", "backslashreplace", "") as file:
        writer = csv.DictWriter(file, COLUMNS)
        writer.writeheader()
        for row in rows:
            names = {key: _as_text(row.get(key, "")) for key in ("input", "output", "error")}
            writer.writerow(row | names)
