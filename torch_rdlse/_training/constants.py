"""The constants of ``fit``, chosen on the validation splits."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    folds: int = 3
    held_out: int = 8  # examples of a fold that are scored, at most
    updates: int = 80  # of a refiner's fold, with up to ``few`` examples
    few: int = 5
    max_growth: float = 5.0  # with more examples, the updates grow as the root of their number
    rate: float = 1e-3
    warm_up: float = 0.15  # the share of the updates in which the rate rises
    max_norm: float = 0.5  # of the gradient

    sides: tuple[int, int] = (128, 32)  # of a crop in 2D and in 3D, along the finest axis
    min_side: int = 8  # along any other
    crops: tuple[int, int] = (2, 1)  # in a batch
    side_for_classes: int = 96  # at most, of the one crop that a batch of several classes has

    reach_quantile: float = 0.9  # of the wrong pixels of label maps lie within the reach
    reaches: tuple[float, float] = (2.0, 12.0)  # the least and the greatest, in pixels


@dataclass(frozen=True)
class HeadConstants:
    updates: int = 600  # with up to ``FIT.few`` examples
    rates: tuple[float, float] = (8e-3, 3e-3)  # in 2D and in 3D
    sides: tuple[int, int] = (64, 32)  # of a crop in 2D and in 3D, along the finest axis
    crops: tuple[int, int] = (6, 1)  # in a batch
    on_outlines: float = 0.6  # the share of the crops that lie about an outline
    on_false: float = 0.5  # and the share of those that lie about a false object instead
    centres: int = 2**14  # of each kind that are kept for an image

    # Standard deviations: of the logs of gains, and of offsets in the image's own deviations
    gain: float = 0.25
    offset: float = 0.3
    tint: float = 0.1  # of each channel's own gain and offset
    noise: float = 0.1  # at most
    bias: float = 0.5  # of each class's logits


@dataclass(frozen=True)
class ProbeConstants:
    patches: int = 28  # an image is enlarged until it has about the square of this many,
    thickness: float = 2.0  # or shrunk until its thinnest class is so many patches thick
    max_classes: int = 64
    samples: int = 20000  # labelled patches that it learns from, at most
    mirrored: int = 16  # up to so many images or slices are also shown mirrored
    folds: int = 5
    block: int = 4  # patches along the side of a block, where one image is dealt into folds
    iterations: int = 40  # of L-BFGS
    penalty: float = 1e-3  # on the squares of the weights


FIT, HEAD, PROBE = Constants(), HeadConstants(), ProbeConstants()
