"""Chosen on the validation splits of the sets in docs/benchmarks.md. Lengths are in pixels."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    # A slice among those of other axes is drawn if this share of its labels is one slice thick.
    min_thin_share: float = 0.25
    # Runs of labelled slices were drawn as such if their ends have this share of their widest.
    min_end_share: float = 0.6

    # The optical flow
    radius: int = 7  # of its Gaussian window
    warps: int = 2
    context: tuple[int, int] = (48, 16)  # around the labels, where it is found in 2D and in 3D
    max_pixels: int = 2**20  # a larger slice has its flow found on a coarser grid
    correlations: tuple[float, float] = (0.2, 0.6)  # at which it begins to count, and counts fully

    # The advection
    margin: int = 12  # around a label's way
    front_width: float = 4.0  # the flow this near to a contour sets the number of steps,
    max_deformation: float = 8.0  # up to this much from one slice to the next

    # The interpolation
    min_overlap: float = 0.2  # of the smaller of two parts, if one continues the other in place
    min_hole_share: float = 0.1  # of a shape, for its hole to be interpolated by itself
    taper: float = 1.2  # what a part that ends has lost by the next drawn slice, over its depth
    max_slope: float = 2.0  # of the way from one part to another that continues it elsewhere
    bulge_with_flow: float = 0.5  # the share of the cubic term that the flow does not give already
    max_bulge: float = 2.0
    max_bulge_share: float = 0.3  # of the label's depth
    smoothing: float = 0.1  # the blur of φ over the label's depth,
    max_smoothing: float = 2.0  # up to this;
    max_rounding: float = 0.45  # it changes φ by less than the depth of a line one pixel wide
    far: float = 16.0  # φ goes no lower


FILLING = Constants()
