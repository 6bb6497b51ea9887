"""What passes between the cascade and the network on one level: its inputs and its outputs."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..._evolution.band.pixels import Band
from ..call import Call
from .constants import Design
from .levels import Level
from .scale import LogitScale


class CoarseState(NamedTuple):
    """The hidden channels that the network hands from one level to the next finer one."""

    numbers: Tensor  # of the coarser band's pixels, on its grid
    values: Tensor  # (F, 1 + P), with zeros for the pixels off that band
    halved: tuple[int, ...]


class LevelState(NamedTuple):
    """All that the features of N level sets are made from."""

    band: Band
    phi: Tensor
    ring_phi: Tensor  # φ as the rings read it, perhaps without its gradient
    start: Tensor  # φ₀, from the logits
    level: Level
    depth: int  # 0 is the image's own grid
    samples: Tensor  # (N,): the image of each
    rows: Tensor  # (N,): the row of each in the scale
    scale: LogitScale
    coarse: CoarseState | None


def bias_of(state: LevelState, call: Call) -> Tensor | None:
    return state.band.values(call.maps["bias"]) if "bias" in call.maps else None


class PredictedTerms(NamedTuple):
    """The terms of the evolution, with one value for each pixel of the band."""

    force: Tensor  # positive grows the region
    edge: Tensor  # g
    smoothing: Tensor  # the curvature's weight, from 0 to 1 of its stable limit


# Feature extraction and the network together. Second come the channels for the next finer level.
Predictor = Callable[[Design, LevelState, Call], tuple[PredictedTerms, Tensor]]
