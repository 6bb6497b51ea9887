"""Chosen on the validation splits of the sets in docs/benchmarks.md."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    min_depth: float = 0.3  # of a random click, as a share of its object's greatest
    min_size: float = 0.01  # of the largest part of a mask; a smaller one is a slip of the pen
    seed_radius: float = 3.5  # pixels, as in ``segment``

    min_edge: float = 0.05  # so that no edge holds a contour against the speed for long
    softness: float = 2.0  # the logit at which the speed is tanh(1)

    head_width: int = 12  # channels
    speed_weight: float = 0.3  # of the maps' own losses, against that of the contour
    outline_weight: float = 0.3

    scheme: str = "stable"  # upwind gains under a point in 2D, and loses more in volumes
    steps: int = 30  # that the gradient passes through
    steps_per_pixel: float = 2.5  # of a crop's side, at most, before those
    noise: float = 1.5  # on the logits of the speed, so that the edges have mistakes to mend
    noise_cells: int = 6  # along each axis

    trusted_logit: float = 2.0  # a click raises a lower one to this,
    reach: float = 1.0  # and those around it, within so many times the objects' typical depth
    compactness: float = 0.02  # per pixel from a click, where touching objects are told apart


CLICKS = Constants()
