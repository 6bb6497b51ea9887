"""The preprocessing's constants."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    """Levels are in units of the contrast between the phases, with the background at 0.

    Those of the statistics and the objectness were chosen on the train and val splits of the nuclei
    in docs/benchmarks.md, clean and with noise.
    """

    # Artefacts
    view_span: float = 0.85  # a field of view reaches this far across the image, along some axis
    mark_pixels: int = 9  # the fewest that burnt-in marks have
    level_samples: int = 2**12  # pixels from which the step between grey levels is read

    # Statistics
    noise_samples: int = 2**18  # pixels
    blur_per_root_noise: float = 3.0  # pixels of blur for each unit of √(noise / contrast),
    blur_offset: float = 0.6  # less these
    max_blur: float = 3.0
    min_contrast: float = 2.2  # of a second phase, in deviations of the blurred noise

    # Lighting
    uneven_spread: float = 0.1  # a background that varies this much has its trend taken off,
    evened_share: float = 0.7  # if that leaves at most this share of the variation
    lighting_samples: int = 2**14  # pixels
    lighting_rounds: int = 6  # of fitting the trend and the phases in turn
    foreground_weight: float = 0.2  # in that fit; objects differ among themselves

    # Thresholds
    unimodal_separation: float = 3.3  # Otsu's halves of one mode lie 2.7 to 3.5 deviations apart
    sparse_contrast: float = 6.0  # deviations of the background by which sparse objects stand out

    # Objectness
    peak_radius: int = 5  # pixels within which an object's peak is sought
    peak_weight: float = 0.8  # of that peak, against the foreground's mean
    max_peak: float = 2.3
    cut: float = 0.5  # the share of the peak at which the outline lies
    cut_per_spread: float = 0.3  # uneven objects are cut lower, and those on uneven ground higher
    max_cut: float = 0.7
    min_cut: float = 0.25
    min_cut_per_spread: float = 0.55  # of the background
    noise_clearance: float = 5.0  # deviations that noise does not reach
    max_objectness: float = 1.1

    # The curvature's weight against the objectness
    mu: float = 0.03
    max_texture_mu: float = 0.32  # the phases' spreads add to it, up to this
    mu_per_variance: float = 0.3  # of the noise


PREPROCESSING = Constants()
