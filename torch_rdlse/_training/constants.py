"""The constants of ``fit``, chosen on the validation splits."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    folds: int = 3
    held_out: int = 8  # examples of a fold that are scored, at most
    updates: int = (
        80  # of a fold, with up to ``few`` examples; with more, as the root of their number
    )
    few: int = 5
    max_updates: int = 400
    rate: float = 1e-3
    warm_up: float = 0.15  # the share of the updates in which the rate rises
    max_norm: float = 0.5  # of the gradient

    sides: tuple[int, int] = (128, 32)  # of a crop in 2D and in 3D, along the finest axis
    min_side: int = 8  # along any other
    crops: tuple[int, int] = (2, 1)  # in a batch

    reach_quantile: float = 0.9  # of the wrong pixels of label maps lie within the reach
    reaches: tuple[float, float] = (2.0, 12.0)  # the least and the greatest, in pixels


FIT = Constants()
