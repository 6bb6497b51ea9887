"""What the evolution adds to the refiner: python -m benchmarks.pretrained.ablations --data DIR.

Each variant is trained by the same short recipe, and scored on a part of each validation split.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import torch_rdlse as rd
from training.pretrain.recipe import train

from ..support.common import cached, data_parser, table
from .predictions import samples_of
from .scores import behind, scored, summary
from .tuning import tuning_subset

CASES = ("davis-pooled", "grabcut-dinov2", "camvid-dinov2", "nuclei-coarse", "atrium-pooled")
# The steps on each grid, and whether every other grid is skipped
VARIANTS = {
    "6 steps": (6, False),
    "24 steps": (24, False),
    "no evolution": (0, False),
    "half the grids, 24 steps": (24, True),
    "half the grids, no evolution": (0, True),
}


class Steps(nn.Module):
    """The same force over more steps, so that the contour is smoothed for longer; or at once."""

    def __init__(self, evolution: nn.Module, steps: int) -> None:
        super().__init__()
        self.evolution, self.steps = evolution, steps

    def forward(self, phi: Tensor, band: Any, terms: Any, spacing: Any, call: Any) -> Tensor:
        if self.steps == 0:
            return phi + band.field(terms.force)
        terms = terms._replace(force=terms.force * (call.steps / self.steps))
        return self.evolution(phi, band, terms, spacing, call._replace(steps=self.steps))


def _skip_odd_grids(cascade: Any) -> None:
    band_of = cascade._band

    def band(phi: Tensor, level: Any, group: Any, call: Any, depth: int) -> Any:
        return band_of(torch.full_like(phi, 9) if depth % 2 else phi, level, group, call, depth)

    cascade._band = band


def trained(name: str, updates: int, out: Path) -> rd.Refine:
    layer: Any = rd.Refine.pretrained()
    torch.manual_seed(0)
    layer.reset_parameters()
    steps, skips = VARIANTS[name]
    layer.cascade.evolution = Steps(layer.cascade.evolution, steps)
    if skips:
        _skip_odd_grids(layer.cascade)

    def weights() -> dict[str, Tensor]:
        with torch.enable_grad():
            train(layer, updates=updates)
        return layer.state_dict()

    layer.load_state_dict(cached(out / f"{name}.pt", weights))
    return layer


@torch.no_grad()
def main() -> None:
    parser = data_parser(__doc__, "pretrained")
    parser.add_argument("--updates", type=int, default=1000)
    arguments = parser.parse_args()
    out, rows = arguments.out / f"ablations {arguments.updates}", []
    validation = partial(samples_of, data=arguments.data, out=arguments.out, split="val")
    for name in VARIANTS:
        run = behind(trained(name, arguments.updates, out))
        scores = [
            summary(scored(run, tuning_subset(validation(case)), out / case / f"{name}.pt"))
            for case in CASES
        ]
        rows.append([name, *(f"{iou:.1f} / {f:.1f}" for iou, f in (*scores, np.mean(scores, 0)))])
    print(table(["IoU / F", *CASES, "mean"], rows))


if __name__ == "__main__":
    main()
