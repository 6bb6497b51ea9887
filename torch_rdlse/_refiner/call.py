"""A checked call of a refiner."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._runtime.mode import Mode
from .guide import Guide


class Call(NamedTuple):
    guide: Guide
    maps: dict[str, Tensor]  # each (B or 1, K or 1, *S or ones); velocity is (B, len(S), *S)
    spacing: tuple[float, ...]  # the finest is 1
    steps: int
    mode: Mode
    scale: Any = None  # for a chunk: the temperatures or the logit scale of the whole prediction
    new_holes: bool = False  # whether a front lets the outside arise away from the contour
    # Whose kernels the learned refiner runs in: "numba", "triton" for inference alone, or none.
    kernels: str = ""
    overwrites: bool = False  # whether they write into the scores, which have no gradient then

    def maps_at(self, samples: Tensor, classes: Tensor) -> dict[str, Tensor]:
        """The maps for a batch that holds these classes of these samples."""
        maps = {}
        for name, value in self.maps.items():
            if name != "velocity" and value.shape[1] > 1:
                rows = samples * value.shape[1] + classes
                maps[name] = value.flatten(0, 1)[:, None].index_select(0, rows)
            else:
                maps[name] = value.index_select(0, samples) if len(value) > 1 else value
        return maps

    def maps_of(self, classes: list[int]) -> dict[str, Tensor]:
        """The maps for a batch that holds every sample of one class, then of the next."""
        maps, shape = {}, self.guide.pixels.shape[2:]
        for name, value in self.maps.items():
            if name != "velocity" and value.shape[1] > 1:
                maps[name] = torch.cat([value[:, k : k + 1] for k in classes])
            elif len(classes) > 1 and (len(value) > 1 or value.shape[2:] == shape):
                maps[name] = torch.cat([value] * len(classes))
            else:
                maps[name] = value
        return maps
