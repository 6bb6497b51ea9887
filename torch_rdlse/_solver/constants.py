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

    # A contour has flooded an image if it
    max_seed_share: float = 0.1  # began on no more than this share of it,
    flooded_share: float = 0.33  # and now has this share and runs off it on two sides,
    full_share: float = 0.9  # or has this share


SOLVER = Constants()
