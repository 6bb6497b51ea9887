"""The speed-ups' constants."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    # The flood fill
    min_gap: float = 4.0  # pixels; narrower openings are left to the evolution
    max_gap: int = 32  # a balloon that needs wider openings is too weak to be sure of
    min_open_edge: float = 0.4  # space is open only where g is above this,
    strong_share: float = 0.5  # and where a map of the speed has this share of its strongest
    open_speed: float = 0.12  # a threshold's, as the mean of 3 pixels an axis; its top is 0.5
    open_side: float = 3.0  # pixels along a block for each unit of its curvature, and other axis

    # The crop
    crop_above_pixels: int = 2**21
    max_crop_share: float = 0.2  # of the image
    crop_margin: int = 20  # pixels; a contour must stay half of it away from the crop's border
    max_crop_sigma: float = 3.0  # a wider blur would reach across the margin
    slope_probes: int = 1024  # places at which an image's mean slope is read

    # The held means
    early_refreshes: tuple[int, ...] = (0, 4, 12)  # steps before the first check that take means


SPEEDUPS = Constants()
