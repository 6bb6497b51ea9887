"""What to tell the user of a contour that has flooded the image, or vanished."""

import numpy as np

from .._equation.models import GAC, ChanVese, EdgeModel, Model, Threshold
from .constants import SOLVER

# For each kind of model: the likely cause of a flood, and then that of an empty mask.
_ADVICE: dict[type, tuple[str, str]] = {
    Threshold: (
        "The range takes in the object's surroundings, or a bridge leads to them. Narrow it with "
        "lower= and upper=, or raise curvature=.",
        "The start lies outside the range, or is too small for the curvature. Check lower= and "
        "upper= against the image's values, or lower curvature=.",
    ),
    EdgeModel: (
        "It has leaked through a gap in the edges, or they are weak beside others, as an organ's "
        "are beside bone and air. Use the Threshold model, set intensity_window= around the "
        "object's values, or lower threshold= or balloon=.",
        "No edge stopped it as it shrank. From a seed, give a positive balloon=, or a larger one; "
        "from around the object, lower threshold=.",
    ),
    ChanVese: (
        "The start looks like the background, and Chan-Vese takes all that does. Start within the "
        "object, or use the Threshold model to find that one alone.",
        "The start is too like its surroundings, or too small for the smoothing. Start from more "
        "of the object, or lower mu=.",
    ),
    Model: (
        "Its speed is positive along a way out of the object. Make it negative all around the "
        "object, or raise curvature=.",
        "Its speed is negative at the start, or weaker than the curvature. Check the speed's sign, "
        "or lower curvature=.",
    ),
}
_SIGNED_BALLOON = (
    "The balloon is positive along a way out of the object. Make it negative all around the "
    "object, or raise curvature=.",
    "The balloon is negative at the start, or weaker than the curvature. Check its sign, or lower "
    "curvature=.",
)


def _flooded_share(mask: np.ndarray, start: np.ndarray, valid: np.ndarray | None) -> float | None:
    room = mask.size if valid is None else np.count_nonzero(valid)
    share = np.count_nonzero(mask) / max(room, 1)
    if share < SOLVER.flooded_share or np.count_nonzero(start) > SOLVER.max_seed_share * room:
        return None
    sides = sum(mask.take(end, axis).any() for axis in range(mask.ndim) for end in (0, -1))
    # One large object may take up as much, but seldom runs off the image on two sides.
    return share if share > SOLVER.full_share or sides >= 2 else None


def notice_of(
    model: Model | None, mask: np.ndarray, start: np.ndarray, valid: np.ndarray | None
) -> str | None:
    """For one ``(*S)`` result, its start and the region of interest."""
    kind = next(x for x in _ADVICE if isinstance(model or ChanVese(), x))
    is_signed = isinstance(model, GAC) and np.ndim(model.balloon) > 1
    flooded, vanished = _SIGNED_BALLOON if is_signed else _ADVICE[kind]
    if not mask.any():
        if valid is not None and not (start & valid).any():
            return (
                "The start lies outside the region of interest, or on NaN. Move it, or widen roi=."
            )
        return f"The contour vanished. {vanished}"
    if (share := _flooded_share(mask, start, valid)) is None:
        return None
    where = "image" if valid is None else "region of interest"
    return f"The contour flooded {share:.0%} of the {where}. {flooded}"
