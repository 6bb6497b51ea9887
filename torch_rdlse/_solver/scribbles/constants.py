"""The constants of ``segment_scribbles``."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """Chosen on the val splits of grabcut and cardiac (docs/benchmarks.md)."""

    # The evolution
    mu: float = 0.3
    dt2: float = 0.005
    refit_every: int = 25  # steps
    refits: int = 2  # of the densities, to the regions that the strokes have won
    max_force: float = 2.0
    stroke_force: float = 4.0  # on a marked pixel

    # The colour densities
    colour_blur: float = 0.35  # pixels
    bins: tuple[int, ...] = (64, 48, 40)  # along the longest axis, for 1, 2 and 3 axes of colour
    bin_blur: float = 1.0  # bins
    axis_samples: int = 2**14  # pixels from which the axes of colour are found
    density_floor: float = 0.02  # where a flat density is 1
    stroke_share: float = 0.2  # of a density, once there are regions
    density_weight: float = 0.5 / 3  # of the log-likelihood ratio to the likeliest label
    min_log_likelihood: float = -3.0

    # The geodesic distances
    distance_weight: float = 3.0  # of their logarithm
    distance_offset: float = 0.1  # it bounds that logarithm
    path_blur: float = 1.0  # pixels
    colour_cost: float = 0.02  # of a change of colour, beside one in the labels' probabilities
    crossing_cost: float = 0.45  # of a path across the whole image
    thick_slice: float = 2.0  # slices thicker than this differ by more than their distance says,
    thick_slice_cost: float = 5.0  # so a step across them costs this many times as much
    max_nodes_2d: int = 2**17  # paths are sought on a grid of at most so many pixels
    max_nodes_3d: int = 2**18


SCRIBBLES = Constants()
