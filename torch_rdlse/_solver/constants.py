"""The constants that all solvers share."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    check_every: int = 25  # steps between checks for rest; on a GPU, each makes the host wait
    horizon: int = 8  # checks over which the contour's motion is extrapolated
    tolerance: float = 0.02  # the defaults of ``segment``
    max_steps: int = 5000
    settle_every: int = 5  # steps after which competing labels settle who has each pixel
    seed_radius: float = 3.5  # pixels


SOLVER = Constants()
