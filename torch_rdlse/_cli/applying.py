"""What ``rdlse segment --weights`` does with a batch of images."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from .. import FewShotSegmenter
from .._io.labels.coding import Coding
from .._io.picture import Picture
from .._io.table import Colours, Label, LabelTable
from .arguments import MAPS, MODEL_FLAGS
from .items import Item, Outcome, outcomes, regions, result_of, stack
from .sources import Source

# The flags of the solver
_FOREIGN = (
    *("model", *MODEL_FLAGS, *MAPS, "phases", "scribbles", "instances", "track"),
    *("intensity_window", "scheme"),
    *("init", "box", "seed", "ignore", "keep_topology", "as_is", "gif"),
)


def load_model(arguments: Namespace) -> FewShotSegmenter:
    model = FewShotSegmenter.load(arguments.weights, backbone=arguments.backbone)
    model.head.layer.backend = arguments.backend
    return model.to(arguments.device)


class Applying:
    def __init__(self, arguments: Namespace) -> None:
        for name in _FOREIGN:
            if (value := getattr(arguments, name)) is not None and value is not False:
                raise ValueError(f"--{name.replace('_', '-')} does not go with --weights; drop it.")
        self.arguments, self.model = arguments, load_model(arguments)
        values, colours = self.model.values, self.model._colours
        names = np.array(values, np.min_scalar_type(max(values)))
        self.coding = Coding(names, colours and Colours(*colours))

    def labels_on(self, picture: Picture) -> Picture | None:
        """With no pixels yet, if the masks that the model was fitted on had named them."""
        labels = tuple(Label(k, name=x, colour=rgb) for k, (x, rgb) in self.model._named.items())
        pixels = np.zeros((*picture.pixels.shape[: picture.timed], 1, *picture.shape), np.uint8)
        return replace(picture, pixels=pixels, table=LabelTable(labels)) if labels else None

    def read(self, flag: str, path: Path, source: Source) -> Picture:
        return source.labels(path)

    def item(self, picture: Picture, companions: dict[str, Picture]) -> Item:
        return Item.of(picture, companions, self.coding)

    @torch.no_grad()
    def __call__(self, items: list[Item], progress: bool) -> list[Outcome]:
        return [self._outcome(item) for item in items]

    def _outcome(self, item: Item) -> Outcome:
        device = self.arguments.device
        scores = self.model(stack([item.picture.pixels], device))
        if (roi := regions([item], device)) is not None:
            scores = scores.where(roi, -1.0)
            if scores.shape[1] > 1:  # the first class has the rest
                scores[:, :1].masked_fill_(~roi, 1.0)
        return outcomes(result_of(scores, self.model.head.layer.steps, self.arguments), [])[0]
