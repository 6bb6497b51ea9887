"""The pretrained refiner with one part taken out, trained by the same recipe."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

import torch_rdlse as rd
from training.pretrain.recipe import train

from ..support.common import cached


class AddOnce(nn.Module):
    """In place of the evolution."""

    def forward(self, phi: Tensor, maps: dict[str, Tensor], *_: Any) -> Tensor:
        return phi + maps["force"]


class FixedGates(nn.Module):
    """In place of the network: one weight for each force, and g from the edge's strength."""

    def __init__(self) -> None:
        super().__init__()
        self.forces, self.edge = nn.Parameter(torch.zeros(8)), nn.Parameter(torch.zeros(2))
        self.smoothing = nn.Parameter(torch.zeros(()))

    def forward(self, forces: Tensor, features: Tensor, *_: Any) -> SimpleNamespace:
        strength = features[44]  # the pixel's gradient against its surroundings'
        return SimpleNamespace(
            force=3 * self.forces @ forces,
            edge=0.05 + 0.95 * torch.sigmoid(1 + 2 * (self.edge[0] - self.edge[1] * strength)),
            smoothing=torch.sigmoid(2 * self.smoothing).expand_as(strength),
        )


ABLATIONS = {"no evolution": ("evolution", AddOnce), "no network": ("gates", FixedGates)}


def ablated(name: str, out: Path) -> rd.Refine:
    layer, (part, stand_in) = rd.Refine.pretrained(), ABLATIONS[name]
    torch.manual_seed(0)
    layer.reset_parameters()
    setattr(layer.cascade, part, stand_in())

    def weights() -> dict[str, Tensor]:
        with torch.enable_grad():
            train(layer)
        return layer.state_dict()

    layer.load_state_dict(cached(out / f"{name}.pt", weights))
    return layer
