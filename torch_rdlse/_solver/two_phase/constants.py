"""The two-phase solver's constants."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    # With no model. Chosen on the train and val splits of the nuclei in docs/benchmarks.md.
    window: int = 41  # pixels
    well: float = 0.35  # under it, weak evidence moves nothing and the contour settles
    dt2: float = 0.001
    dt2_per_noise: float = 0.02
    max_windowed_pixels: int = 2**26  # past this, local means and cuts take too much memory

    # A start whose sides differ by less than this share of the contrast would hardly move.
    min_start_contrast: float = 0.1
    min_start_contrast_with_well: float = 0.4

    # The contrast that matters to a start
    distinct_separation: float = 5.0  # deviations between two phases that are surely not one
    seeded_share: float = 0.9  # a start with this share in one phase lies in that phase
    transition_width: int = 3  # pixels over which one phase passes into the next
    preview_pixels: int = 2**16  # a larger image is first looked at in every other pixel,
    preview_start_pixels: int = 8  # if so many of those lie in the start

    # Thin parts of a start
    thick_side: int = 5  # pixels; a part that holds a box of this side is not thin
    trial_margin: int = 8  # pixels around the start, within which its first steps are tried
    max_clicks_beside_a_mask: int = 8  # more than so many are taken for its speckle
    past_seed_side: int = 9  # a part that holds a box of this side is more than a seed
    seed_room: int = 2  # pixels; a seed so near a negative speed is hemmed in
    full_phi: float = 0.7  # where φ is below this so far around, an object is draining

    # A threshold's range, where it is taken from the start
    min_range_pixels: int = 20  # a smaller start is read as far as a seed reaches
    outlier_deviations: float = 5.0
    min_range_share: float = 1e-3  # of the image's, on each side of a start that has no noise
    # If at most this share of the pixels within so many times the range lies just beyond that,
    # the image has nothing else there.
    tails: tuple[tuple[float, float], ...] = ((1.0, 0.12), (1.5, 0.04))
    start_depth: float = 0.7  # of its median pixel at least, over the softness

    # The attraction of a contour that has no balloon
    edge_level: float = 0.3  # a g below this is an edge
    attraction_range: float = 12.0  # pixels
    attraction_speed: float = 0.6


TWO_PHASE = Constants()
