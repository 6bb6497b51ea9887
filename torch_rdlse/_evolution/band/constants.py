"""The narrow bands' constants."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    # The moving band
    block: int = 4  # pixels; its boxes are made of such blocks
    max_boxes: int = 16  # each costs a call, so more than these are taken as one
    max_share: float = 0.8  # of the image; larger boxes save less than their copies cost

    # The fixed band on a CPU
    joined_pixels: int = 2**18  # small level sets share a box up to so many, to spare calls
    slab_pixels: int = 2**20  # larger ones are cut into slabs, to spare memory


BAND = Constants()
