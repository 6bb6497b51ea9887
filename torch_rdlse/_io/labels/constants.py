"""The constants of the label reader. Tones are in 255ths of white, and lengths in pixels."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    small_labels: int = 32  # whole numbers below this are labels, whatever they look like
    min_blends: int = 3  # values that occur only between others; fewer may be thin parts
    gentle_step: int = 2  # between neighbours in a smooth map,
    gentle_share: float = 0.8  # where so many of the steps are no larger

    flat_range: float = 28.0  # among a pixel and those beside it, within a damaged label
    near: float = 12.0  # labels whose tones are exact lie further apart than this,
    far: float = 48.0  # and the others than this
    min_exact: int = 16  # pixels of an exact tone, each amid the same
    min_flat: int = 3  # pixels of any other
    reach: int = 4  # from a label's flat pixels to its edge
    max_strays: float = 0.05  # pixels that are like no label, for each one on a boundary
    max_ramps: float = 0.1  # the share of the boundaries that may show no step
    plateau_range: float = 3.0  # so near to its label's grey
    min_plateau: float = 0.25  # lies at least this share of its pixels, if there are several greys

    max_classes: int = 256  # more labels are separate objects
    mask_logit: float = 3.0
    undecided_share: float = 0.05  # of a label's logit, for an undecided pixel
    sum_tolerance: float = 0.02  # of probabilities that add up to 1


LABELS = Constants()
