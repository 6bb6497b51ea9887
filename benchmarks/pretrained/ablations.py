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
from .scores import behind, pieces, scored, summary
from .tuning import tuning_subset

CASES = ("davis-pooled", "grabcut-dinov2", "camvid-dinov2", "nuclei-coarse", "atrium-pooled")
# Whether there are steps of RD-LSE, and whether the contour moves as a front
VARIANTS = {
    "the evolution": (True, True),
    "no front": (True, False),
    "no evolution": (False, False),
}


class WithoutFront(nn.Module):
    """The force acts wherever it is predicted, over the steps or at once, and crumbs stay."""

    def __init__(self, evolution: nn.Module, steps: bool) -> None:
        super().__init__()
        self.evolution, self.steps = evolution, steps

    def forward(
        self, phi: Tensor, band: Any, terms: Any, spacing: Any, call: Any, _: Any
    ) -> Tensor:
        if not self.steps:
            return phi + band.field(terms.force)
        return self.evolution(phi, band, terms, spacing, call, None)

    def settled(self, labels: Tensor, *_: Any) -> Tensor:
        return labels


def trained(name: str, updates: int, out: Path) -> rd.Refine:
    layer: Any = rd.Refine.pretrained()
    torch.manual_seed(0)
    layer.reset_parameters()
    steps, front = VARIANTS[name]
    if not front:
        layer.cascade.evolution = WithoutFront(layer.cascade.evolution, steps)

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
    subsets = {case: tuning_subset(validation(case)) for case in CASES}
    for name in ("network", *VARIANTS):
        run = behind(trained(name, arguments.updates, out) if name in VARIANTS else lambda x, _: x)
        counts = [scored(run, x, out / case / f"{name}.pt") for case, x in subsets.items()]
        scores = [[*summary(x), pieces(x)[0]] for x in counts]
        cells = (" / ".join(f"{x:.1f}" for x in row) for row in (*scores, np.mean(scores, 0)))
        rows.append([name, *cells])
    print(table(["IoU / F / parts and holes", *CASES, "mean"], rows))


if __name__ == "__main__":
    main()
