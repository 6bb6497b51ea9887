"""The layer and the image that move a mask's level sets, and the scores that it is given."""

import copy
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._arrays import uploaded
from ..layer import Refine
from ..sharing import Box
from .constants import MASKS
from .level_sets import as_scores


class Guidance(NamedTuple):
    layer: Refine
    pixels: Tensor
    valid: Tensor | None
    spacing: tuple[float, ...]
    is_default: bool  # whether the layer is the default one, whose caution follows the mask
    reach: float = 1.0  # pixels
    is_limit: bool = False  # whether no outline may move further

    @staticmethod
    def of(
        layer: Refine | None,
        pixels: Tensor,
        valid: Tensor | None,
        spacing: tuple[float, ...],
        backend: str,
        as_is: bool,
    ) -> "Guidance":
        """With a copy of the layer, on the image's device."""
        if layer is not None and not isinstance(layer, Refine):
            raise TypeError(f"layer must be a Refine; got {type(layer).__name__}.")
        if layer is None:
            own = copy.copy(_pretrained(pixels.device))
        elif all(x.device == pixels.device for x in layer.parameters()):
            own = copy.copy(layer)
        else:
            own = copy.deepcopy(layer).to(pixels.device)
        if own.multilabel:
            raise ValueError("The labels of a mask compete; pass a layer without multilabel.")
        own.spacing, own.backend, own.as_is = spacing, backend, as_is or own.as_is
        return Guidance(own, pixels, valid, spacing, layer is None)

    def within(self, box: Box) -> "Guidance":
        window: Any = (..., *box)
        valid = None if self.valid is None else self.valid[window]
        return self._replace(pixels=self.pixels[window], valid=valid)

    def refined(self, phi: Tensor, reach: float, block: float) -> Tensor:
        """Scores from level sets. The ``reach`` is in their unit."""
        layer = self.layer
        if self.is_default and max(block, self.reach) >= MASKS.min_unsure:
            layer = copy.copy(layer)
            layer.caution = MASKS.unsure_caution
        near = phi.abs().amin(1, keepdim=True) <= reach if self.is_limit else None
        scores = as_scores(phi, reach)
        refined = layer(scores, self.pixels, roi=self.valid)
        return refined if near is None else torch.where(near, refined, scores)


@cache
def _pretrained(device: torch.device) -> Refine:
    with torch.inference_mode(False):
        return Refine.pretrained()._apply(lambda weight: uploaded(weight, device))
