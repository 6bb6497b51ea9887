"""The constants that do not depend on which refiner does the work."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    forbidden_gap: float = 10.0  # a forbidden class takes part this far below the lowest logit
    outlier_samples: int = 2**16  # pixels of a Dask array from which its outliers are told
    sam_grid: tuple[int, int] = (256, 256)  # SAM 2 stretches any image onto it

    # Refine.instances
    object_margin: int = 6  # pixels in which an object may grow; no other of its class gets there
    object_strides: int = 2  # or so many pixels of a coarse mask, if that is more
    object_context: int = 8  # pixels around that, in which the image is read
    window_pixels: int = 2**21  # of the objects that are refined together
    object_logit: float = 4.0  # of a label

    # Refined's heads. These are part of its stored format.
    hidden: int = 8  # channels
    speed_unit: float = 4.0  # what a head's output of 1 stands for
    bias_unit: float = 2.0
    velocity_unit: float = 8.0
    edge_offset: float = 3.0  # untrained, a head says "no edge", but is not so sure as to be stuck
    min_logit: float = -1e4  # −inf cannot be interpolated


REFINER = Constants()
