"""The constants of ``segment_instances``."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """Chosen on the train and val splits of nuclei (docs/benchmarks.md).

    Brightness is 0 for the background and 1 for the foreground's mean. Depth is the distance from
    the background.
    """

    # The evolution
    dt2: float = 0.005
    foreground_steps: int = 20  # of the foreground as a whole, before it is divided
    smoothing_share: float = 0.6  # of the foreground's μ, that the objects get

    # Each object's own level
    cut: float = 0.44  # the share of that level at which its outline lies
    own_cut_weight: float = 0.3  # for a bright object; a dim one's is greater
    min_level: float = 0.05
    min_level_per_spread: float = 1.5  # of the background
    missed_pixels: int = 3  # an object with no more foreground than this goes by its own cut alone
    core_depth: float = 0.8  # the level is read within this share of the seed's depth

    # The seeds
    neck_share: float = 0.11  # a peak of the depth stands this share of itself above a neck,
    neck_pixels: float = 0.3  # plus these pixels
    min_depth: float = 1.5  # pixels
    seam_power: float = 0.3  # of the brightness, by which dark seams deepen a neck

    # The basins
    blur: float = 1.0  # pixels
    depth_blur: float = 0.35  # as a share of the foreground's mean depth
    max_depth_blur: float = 5.0  # pixels
    compactness: float = 2.0  # the watershed's climb for each radius of distance from a seed
    reach: float = 4.0  # pixels past the foreground
    glow: float = 0.15  # background this bright is within reach too


INSTANCES = Constants()
