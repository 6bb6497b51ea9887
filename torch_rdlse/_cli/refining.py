"""What ``rdlse refine`` does with a batch of images."""

from argparse import Namespace

import numpy as np
import torch
from torch import Tensor

from .. import Refine, Segmentation, segment_batch
from .._margins import labels_of, margins
from .items import Item, Outcome, given, outcomes, regions, stack, still
from .masks import refined_mask
from .predictions import as_labels, as_logits, holds_objects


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
        # The other flags speak of the prediction as it is, with its staircase.
        self.takes_masks = arguments.pretrained and not (
            arguments.weights or arguments.keep_topology or arguments.align_corners
        )

    def prepare(self, flag: str, values: np.ndarray) -> np.ndarray:
        """A companion file's values, as this command uses them."""
        if flag == "prediction" and holds_objects(values, self.arguments):
            labels = values.max(0).astype(np.int64)
            return np.where(labels == self.arguments.ignore, 0, labels)
        if flag != "prediction":
            return values
        reading = values, self.arguments.kind, self.arguments.ignore
        labels = as_labels(*reading) if self.takes_masks else None
        return as_logits(*reading) if labels is None else labels

    @torch.no_grad()
    def __call__(self, items: list[Item], progress: bool) -> list[Outcome]:
        device = self.arguments.device
        if self.takes_masks and items[0].companions["prediction"].dtype.kind != "f":
            return [refined_mask(item, self.arguments, with_image=True) for item in items]
        images = stack([item.picture.pixels for item in items], device)
        logits = stack([item.companions["prediction"] for item in items], device)
        if not logits.is_floating_point():
            self.layer.steps, self.layer.spacing = self.steps, items[0].picture.spacing
            labels = self.layer.instances(logits, images, roi=regions(items, device))
            batch = self._result(labels, 2.0 * (labels > 0) - 1)
            return [outcome._replace(labelled=True) for outcome in outcomes(batch, [])]

        def run(steps: int) -> tuple[Tensor, Tensor]:
            self.layer.steps, self.layer.spacing = steps, items[0].picture.spacing
            scores = self.layer(logits, images, roi=regions(items, device))
            phi = margins(scores)
            return labels_of(scores)[:, 0], phi[:, 0] if phi.shape[1] == 1 else phi

        shown = range(0, self.steps, self.steps // 20 + 1) if self.arguments.gif else ()
        batch = self._result(*run(self.steps))
        return outcomes(batch, [still(run(steps)[0]) for steps in shown])

    def _result(self, masks: Tensor, phi: Tensor) -> Segmentation[Tensor]:
        steps, done = (
            torch.full((len(masks),), self.steps),
            torch.ones(len(masks), dtype=torch.bool),
        )
        return Segmentation(masks, phi, steps, done, _backend_in_use(self.arguments))
