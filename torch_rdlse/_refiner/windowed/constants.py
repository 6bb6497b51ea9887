"""The windowed refiner's constants, which torch and the CPU kernels both read."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """Chosen on the val splits of nuclei, fetal_head and hippocampus (docs/benchmarks.md)."""

    # The evolution
    dirac_width: float = 3.0  # in logits: wide enough to reach a few pixels from a coarse boundary
    max_confidence: float = 3.0  # logits typically larger are scaled down to it, so they can move
    steps_per_round: int = 10  # with the same means; at the contour they add the force to φ once
    sharpen_sigma: float = 1.5  # in pixels along the finest axis

    # The force
    membership_slope: float = 3.0  # of the step that assigns pixels to the means
    force_slope: float = 6.0  # between the two means
    contrast_floor: float = 1e-3  # of share·(1 − share), by which the contrast is divided
    presence_floor: float = 0.01  # the same product at which both sides count as half present
    caution_floor: float = 1e-6  # added to caution², which may be zero
    group_pixels: int = 2**26  # classes are refined together up to this many pixels,
    cpu_group_pixels: int = 2**19  # or as suits a CPU's cache


WINDOWED = Constants()
