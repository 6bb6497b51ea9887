"""What ``rdlse refine`` does with a batch of images."""

from argparse import Namespace

import numpy as np
import torch
from torch import Tensor

from .. import Refine, Segmentation, segment_batch
from .items import Item, Outcome, given, outcomes, regions, stack, still
from .predictions import as_logits, holds_objects


def _backend_in_use(arguments: Namespace) -> str:
    """What ``--backend`` comes to on the device. A refiner chooses as the solver does."""
    pixel = torch.zeros(1, 1, 1, 1, device=arguments.device)
    return segment_batch(pixel, max_steps=0, backend=arguments.backend).backend


class Refining:
    def __init__(self, arguments: Namespace) -> None:
        self.arguments = arguments
        options = given(arguments, ("backend", "align_corners", "keep_topology"))
        weights = given(arguments, ("steps", "region", "mu", "window"))
        if not (arguments.pretrained or arguments.weights):
            self.layer = Refine(**options, **weights)
        elif weights:
            raise ValueError(f"The pretrained refiner has nothing to tune; drop --{min(weights)}.")
        else:
            self.layer = Refine.pretrained(arguments.weights, **options).to(arguments.device)
        self.steps = self.layer.steps

    def prepare(self, flag: str, values: np.ndarray) -> np.ndarray:
        """A companion file's values, as this command uses them."""
        if flag == "prediction" and holds_objects(values, self.arguments):
            labels = values.max(0).astype(np.int64)
            return np.where(labels == self.arguments.ignore, 0, labels)
        if flag == "prediction":
            return as_logits(values, self.arguments.kind, self.arguments.ignore)
        return values

    @torch.no_grad()
    def __call__(self, items: list[Item], progress: bool) -> list[Outcome]:
        device, count = self.arguments.device, len(items)
        images = stack([item.picture.pixels for item in items], device)
        logits = stack([item.companions["prediction"] for item in items], device)
        if not logits.is_floating_point():
            self.layer.spacing = items[0].picture.spacing
            labels = self.layer.instances(logits, images, roi=regions(items, device))
            steps, backend = [self.steps] * count, _backend_in_use(self.arguments)
            batch = Segmentation(labels, 2.0 * (labels > 0) - 1, steps, [True] * count, backend)
            return [outcome._replace(labelled=True) for outcome in outcomes(batch, [])]

        def run(steps: int) -> tuple[Tensor, Tensor]:
            self.layer.steps, self.layer.spacing = steps, items[0].picture.spacing
            scores = self.layer(logits, images, roi=regions(items, device))
            if scores.shape[1] == 1:
                return scores[:, 0] > 0, scores[:, 0]
            first, second = scores.topk(2, dim=1).values.split(1, dim=1)
            return scores.max(1).indices, scores - second.where(scores == first, first)

        shown = range(0, self.steps, self.steps // 20 + 1) if self.arguments.gif else ()
        backend = _backend_in_use(self.arguments)
        batch = Segmentation(*run(self.steps), [self.steps] * count, [True] * count, backend)
        return outcomes(batch, [still(run(steps)[0]) for steps in shown])
