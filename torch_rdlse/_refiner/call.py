"""A checked call of a refiner."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._imaging.scaling import Scaling


class Call(NamedTuple):
    guide: Tensor  # the image or the features, standardised
    valid: Tensor | None  # (B, 1, *S), true where to work; None is everywhere
    maps: dict[str, Tensor]  # each (B or 1, K or 1, *S or ones); velocity is (B, len(S), *S)
    spacing: tuple[float, ...]  # the finest is 1
    steps: int
    backend: str
    scale: Any = None  # for a chunk: the temperatures or the profile of the whole prediction
    scaling: Scaling | None = None  # what is still to be applied to the guide
    inference: bool = False  # whether the learned refiner runs wholly in its CPU kernels

    def standardized(self) -> "Call":
        if self.scaling is None:
            return self
        return self._replace(guide=self.scaling.applied(self.guide), scaling=None)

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
        maps = {}
        for name, value in self.maps.items():
            if name != "velocity" and value.shape[1] > 1:
                maps[name] = torch.cat([value[:, k : k + 1] for k in classes])
            elif len(classes) > 1 and (len(value) > 1 or value.shape[2:] == self.guide.shape[2:]):
                maps[name] = torch.cat([value] * len(classes))
            else:
                maps[name] = value
        return maps
