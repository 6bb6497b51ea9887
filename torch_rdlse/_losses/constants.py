"""The constants of ``scribble_loss``."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """Chosen on the train and val splits of cardiac (docs/benchmarks.md)."""

    # The geodesic distances to the strokes
    colour_cost: float = 0.4  # of a change of one deviation
    length_cost: float = 0.01  # of a pixel
    path_blur: float = 0.65  # pixels of the halved grid
    sweeps: int = 2
    distance_weight: float = 10.0  # of their logarithm
    distance_offset: float = 0.2  # it bounds that logarithm
    tie: float = 0.7  # log distances closer than this leave the choice to a confident network
    max_log_distance: float = 3.0

    # The network's belief
    min_log_probability: float = -3.0
    deflation: float = 1.5  # the weight of the log density of a class's strokes
    agreement: float = -0.7  # the least log-probability at which the network agrees with a label

    # The evolution, as in Refine(). The image's pull adds up over the updates, so it is cautious.
    steps: int = 10
    region: float = 7.0
    mu: float = 0.2
    caution: float = 40.0
    diffusion: float = 0.02
    noise: float = 0.02
    window: int = 11

    # The geodesic length
    length_weight: float = 1.5
    chords: tuple[int, ...] = (2, 4)  # pixels
    edge_contrast: float = 0.25  # the change, in deviations, that makes an edge


SCRIBBLE_LOSS = Constants()
