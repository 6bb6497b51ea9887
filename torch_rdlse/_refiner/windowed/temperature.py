"""By how much a prediction is too confident to be moved."""

import torch
from torch import Tensor

from ..._equation import stencils
from ..._margins import TopTwo
from .constants import WINDOWED
from .force import membership


def depth_sums(scores: list[Tensor], top: TopTwo, valid: Tensor | None) -> Tensor:
    """For the inside and the outside of all classes, the sums of |margin| and of the pixels."""
    axes, sums = stencils.spatial_axes(scores[0]), []
    for plane in scores:
        margin = top.margin(plane)
        inside = membership(margin)
        sides = [x if valid is None else x * valid for x in (inside, 1 - inside)]
        inner, outer = ((side * margin).sum(axes, True) for side in sides)
        counts = torch.cat([side.sum(axes, True) for side in sides], 1)
        sums.append(torch.stack([torch.cat([inner, -outer], 1), counts]))
    return stencils.total(sums)


def temperature_of(sums: Tensor) -> Tensor:
    """By how much a sample's margins exceed what the layer can move; at least 1."""
    depth, count = sums.unbind()
    typical = (depth / (count + 1e-3)).amin(1, keepdim=True)
    return (typical / WINDOWED.max_confidence).clamp(min=1.0)
