"""What ``rdlse refine`` does with a batch of images."""

import dataclasses
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .. import Refine
from .._arrays import to_numpy
from .._io.companions import read_stored
from .._io.formats.raster import is_lossy
from .._io.labels import predictions
from .._io.labels.coding import Coding, ignored_label
from .._io.labels.constants import LABELS
from .._io.picture import Picture
from .._io.placement import Placing
from .._io.table import COCO, YOLO
from .._labels import enlarged, notice_of
from .._margins import labels_of
from .items import (
    Item,
    Outcome,
    finished,
    given,
    outcomes,
    regions,
    result_of,
    stack,
    still,
)
from .masks import refined_mask
from .sources import Source


def _with_notice(outcome: Outcome, given: Tensor) -> Outcome:
    """For a hard mask that went to the layer as it is."""
    mask = outcome.result.mask
    notice = notice_of(enlarged(to_numpy(given), mask.shape), mask, image=True, reach=None)
    return outcome._replace(result=dataclasses.replace(outcome.result, notice=notice))


def read_prediction(
    path: Path, source: Source, kind: str | None, ignore: float | None, multilabel: bool = False
) -> Picture:
    """As layers of whole labels, or as logits."""
    stored = kind in (None, "mask")
    found = read_stored(path, dataclasses.replace(source.options, labels=stored, alpha=stored))
    found = predictions.as_prediction(
        found, kind, ignore, multilabel=multilabel, lossy=is_lossy(path)
    )
    how = Placing(found.pixels.dtype.kind != "f", stretch="any", coarse=True, outlined=True)
    return source.lay(found, how)


class Refining:
    def __init__(self, arguments: Namespace) -> None:
        self.arguments = arguments
        options = given(arguments, ("backend", "align_corners", "keep_topology", "as_is"))
        weights = given(arguments, ("steps", "region", "mu", "window"))
        pretrained = arguments.pretrained or arguments.reach or arguments.new_holes
        if not (pretrained or arguments.weights):
            self.layer = Refine(**options, **weights)
        elif weights:
            raise ValueError(f"The pretrained refiner has nothing to tune; drop --{min(weights)}.")
        else:
            options["new_holes"] = arguments.new_holes
            self.layer = Refine.pretrained(arguments.weights, **options).to(arguments.device)
        if arguments.caution is not None:
            self.layer.caution = arguments.caution
        self.steps = self.layer.steps
        # The other flags speak of the prediction as it is, with its staircase.
        as_it_is = arguments.weights or arguments.keep_topology or arguments.align_corners
        self.takes_masks = bool(
            arguments.reach or self.layer.reach or (pretrained and not as_it_is)
        )
        is_default = not (as_it_is or arguments.new_holes) and arguments.caution is None
        self.mask_layer = None if is_default else self.layer

    def read(self, flag: str, path: Path, source: Source) -> Picture:
        if flag != "prediction":
            return source.labels(path)
        kind = "mask" if self.arguments.instances else self.arguments.kind
        return read_prediction(path, source, kind, self.arguments.ignore, self.arguments.multilabel)

    def _holds_objects(self, coding: Coding) -> bool:
        """By the flag, or by being too many for classes."""
        declared = self.arguments.kind == "mask" and coding.names.max() < LABELS.max_classes
        most = LABELS.max_classes if declared else LABELS.small_labels
        return self.arguments.instances or len(coding.names) > most

    def item(self, picture: Picture, companions: dict[str, Picture]) -> Item:
        found = companions["prediction"]
        if found.pixels.dtype.kind == "f":
            values = (
                [x.value for x in found.table.labels] if found.table and found.table.stacked else []
            )
            return Item.of(picture, companions, Coding(np.array([0, *values])) if values else None)
        labels, ignore = found.pixels[0], ignored_label(self.arguments.ignore, found.colours)
        coding, void = Coding.of(labels, found.colours, ignore), labels == ignore
        are_annotations = found.table is not None and found.table.format in (COCO, YOLO)
        if are_annotations or self._holds_objects(coding) or (self.takes_masks and not void.any()):
            return Item.of(picture, companions, coding, prediction=coding.encode(labels))
        if not self.arguments.align_corners:
            labels = predictions.before_enlarging(labels)
        logits, classes = predictions.mask_logits(labels, found.colours, ignore)
        return Item.of(picture, companions, classes, prediction=logits)

    @torch.no_grad()
    def __call__(self, items: list[Item], progress: bool) -> list[Outcome]:
        device = self.arguments.device
        if self.takes_masks and items[0].companions["prediction"].dtype.kind != "f":
            options = {"reach": self.arguments.reach, "layer": self.mask_layer}
            return [refined_mask(x, self.arguments, with_image=True, **options) for x in items]
        if self.arguments.reach:
            raise ValueError(
                "--reach is for a hard mask with no undecided pixels; drop it for this prediction."
            )
        images = stack([item.picture.pixels for item in items], device)
        logits = stack([item.companions["prediction"] for item in items], device)
        if not logits.is_floating_point():
            self.layer.steps, self.layer.spacing = self.steps, items[0].picture.spacing
            labels = self.layer.instances(logits.long(), images, roi=regions(items, device))
            batch = finished(labels, 2.0 * (labels > 0) - 1, self.steps, self.arguments)
            noted = map(_with_notice, outcomes(batch, []), logits)
            return [outcome._replace(labelled=True) for outcome in noted]

        def run(steps: int) -> Tensor:
            self.layer.steps, self.layer.spacing = steps, items[0].picture.spacing
            return self.layer(logits, images, roi=regions(items, device))  # type: ignore[no-any-return]

        shown = range(0, self.steps, self.steps // 20 + 1) if self.arguments.gif else ()
        batch = result_of(run(self.steps), self.steps, self.arguments)
        found = outcomes(batch, [still(labels_of(run(steps))[:, 0]) for steps in shown])
        pairs = zip(found, items, labels_of(logits)[:, 0], strict=True)
        return [x if item.coding is None else _with_notice(x, before) for x, item, before in pairs]
