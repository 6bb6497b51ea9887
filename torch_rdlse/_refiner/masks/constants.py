"""The constants of ``refine_mask``. Lengths are in blocks, unless they say otherwise."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    min_unsure: float = 2.0  # pixels; in such blocks no outline is right as it is
    unsure_caution: float = 0.15  # the refiner's for those, chosen on the validation splits

    # The reach of a mask at full size, chosen on the validation splits. These are in pixels.
    trial_reach: float = 8.0
    trial_pixels: int = 2**20
    min_shift: float = 0.5  # of the outlines in that trial, on average, if they are off
    reach_per_shift: float = 12.0
    max_estimate: float = 12.0
    reach_per_radius: float = 0.4  # no estimate is more of the objects' size
    ramp: float = 2.0  # reaches: how far from an outline the scores rise

    # The evolution that removes the staircase, chosen on the validation splits
    depth: float = 3.0  # the distance from the boundary at which φ starts to be flat
    max_depth: float = 32.0
    slice_reach: float = 1.5  # how far an outline is followed along a longer side of the blocks
    rounds: int = 4  # the force is renewed after each
    steps: int = 2  # in a round
    diffusion: float = 0.5  # Δt₂ as a share of its limit
    broad: float = 1.4  # σ of the part of the change that is given back
    dirac_width: float = 4.0
    hold: float = 0.14  # the least |φ| at a block's centre
    thin_hold: float = 0.15  # more, for each axis along which its part is one block thick

    # Thick slices. Lengths are in thicknesses.
    min_slice: float = 2.5  # blocks are slices if one side is so many times as long as the others
    slice_depth: float = 4.0
    slice_likeness: float = 0.67  # the share of the next slice's depth that is expected
    slice_trend: float = 0.25  # and that of its rise from the slice beyond
    slice_change: float = 1.1  # how much deeper a slice may be than expected
    slice_floor: float = 0.54  # no expectation lowers a depth below this

    # Tiles
    context: int = 6  # around a tile, for the evolution
    margin: float = 2.0  # around a tile and a label, for the image
    min_margin: int = 8  # pixels
    host_blocks: int = 2**17  # so few are smoothed on the CPU, sooner than a device could launch it
    max_pixels: int = 2**22
    max_scores: int = 2**24  # pixels times classes
    max_faces: int = 2**15  # between pixels, on the boundary of one class; for the image


MASKS = Constants()
