"""Which side of one mask is the object.

The network takes the inside for the object. So the side that has most of the image's border is made
the outside, and it does not matter which of two classes comes first.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..call import Call

_SIGNED = ("speed", "bias")  # the maps that favour the inside


def border_sums(margins: Tensor) -> Tensor:
    """``(M, 1, *ones)``: positive if the inside has most of the border, or ties and is first."""
    sizes = enumerate(margins.shape[2:], 2)
    sides = [margins.narrow(dim, k, 1).flatten(1) for dim, size in sizes for k in (0, size - 1)]
    signs = torch.cat(sides, 1).detach().sign()
    return signs.sum(1).add(signs[:, 0], alpha=0.5).view(-1, *[1] * (margins.ndim - 1))


def oriented(move: Callable[[Tensor, Call], Tensor], margins: Tensor, call: Call) -> Tensor:
    """``move`` on ``(M, 1, *S)`` margins, of which some are negated before and after."""
    border = border_sums(margins) if call.scale is None else call.scale.border.to(margins)
    signs = torch.where(border > 0, -1.0, 1.0).to(margins)
    by_class = signs.view(len(call.guide.pixels), -1, *signs.shape[2:])
    maps = call.maps | {name: x * by_class for name, x in call.maps.items() if name in _SIGNED}
    if call.overwrites:
        return move(margins.mul_(signs), call._replace(maps=maps)).mul_(signs)
    return move(margins * signs, call._replace(maps=maps)) * signs
