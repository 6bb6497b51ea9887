"""The constants of ``ShapePrior``."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Constants:
    barely: float = 1e-3  # the least margin of a pixel that was overruled
    # That of a logit: a sigmoid in bfloat16 tells it from a half.
    least_logit: float = 2**-6
    confidence_power: int = (
        8  # of a part's confidence over the best one's; chosen on validation splits
    )
    margin: int = 4  # pixels around a class, in which a bridge may make a detour
    wall_reach: int = 8  # pixels from a gap in a ring, in which its closing is sought
    coarse_above: int = 2**14  # pixels of a ball that is first made on a coarser grid
    cost_levels: int = 1024  # to which the costs of a path's pixels are rounded
    flow_levels: int = 2**12  # and those of a wall's


PRIOR = Constants()
