"""Batches of crops around the outlines and the mistakes of an example."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .. import _checks
from .._arrays import to_numpy, uploaded
from .._evaluation.examples import UNLABELLED, Example
from .._labels import label_values
from .._margins import labels_of
from .._refiner.layer import Refine
from .._refiner.learned.polarity import border_sums
from .._refiner.masks.level_sets import scores_of_mask
from .constants import FIT
from .sampling import box_around, crop_sides, outlines


class Batch(NamedTuple):
    scores: Tensor  # (B, K, *S), where K = 1 stands for two classes
    images: Tensor
    labels: Tensor  # (B, *S), the true channel
    spacing: tuple[float, ...]

    def to(self, device: torch.device) -> "Batch":
        scores, images, labels = (uploaded(x, device) for x in self[:3])  # type: ignore[arg-type]
        return Batch(scores, images, labels.long(), self.spacing)


def batches_of(example: Example, layer: Refine, count: int, random: Generator) -> list[Batch]:
    """They are kept on the host. There are none if no labelled pixel is wrong or on an outline."""
    scores, labels = _as_the_layer_sees(example, layer)
    found, image = to_numpy(labels_of(scores)[0, 0]), example.image.cpu()
    centres = np.flatnonzero((outlines(found) | (found != labels)) & (labels != UNLABELLED))
    if len(centres) == 0 or (found == found.flat[0]).all():
        return []
    spacing, kind = _checks.relative_spacing(example.spacing, found.ndim), found.ndim - 2
    side, most = FIT.sides[kind], FIT.crops[kind]
    if scores.shape[1] > 1:  # each class takes the time of a mask
        side, most = min(side, FIT.side_for_classes), 1
    sides = np.minimum(crop_sides(side, spacing), found.shape)
    crops = min(most, math.ceil(found.size / np.prod(sides)))

    def batch() -> Batch:
        boxes = [box_around(x, sides, found.shape, random) for x in random.choice(centres, crops)]
        own, images = (torch.cat([x[box] for box in boxes]) for x in (scores, image))
        own, true = _classes_in_play(own, np.stack([labels[box] for box in boxes]))
        return Batch(own, images, torch.from_numpy(true), spacing)

    return [batch() for _ in range(count)]


def _as_the_layer_sees(example: Example, layer: Refine) -> tuple[Tensor, np.ndarray]:
    """Scores at full size, and the true channel. One mask has the sign of the whole image's."""
    labels = example.labels
    if example.is_label_map:
        given = to_numpy(example.prediction[0])
        scores, names = scores_of_mask(given, labels.shape, example.spacing, layer.reach or 1.0)
        labels = channels_of(labels, names)
    else:
        scores = example.scores(layer).cpu()
    scores = scores.diff(dim=1) if scores.shape[1] == 2 else scores
    if (
        scores.shape[1] == 1
        and layer._is_local()
        and not layer.new_holes
        and border_sums(scores) > 0
    ):
        return -scores, channels_of(labels, np.array([1, 0]))
    return scores, labels


def channels_of(labels: np.ndarray, names: np.ndarray) -> np.ndarray:
    """Each label's place among the ``names``. Any other is unlabelled."""
    places = np.full(labels.shape, UNLABELLED, np.min_scalar_type(max(len(names), UNLABELLED)))
    for place, name in enumerate(names):
        places[labels == name] = place
    return places


def _classes_in_play(scores: Tensor, labels: np.ndarray) -> tuple[Tensor, np.ndarray]:
    """Without those that neither win nor are true. Three stay, since two would be one mask."""
    if scores.shape[1] <= 3:
        return scores, labels
    present = np.union1d(label_values(labels), label_values(to_numpy(labels_of(scores))))
    kept = np.union1d(present[present != UNLABELLED], range(3))
    return scores[:, kept.tolist()], channels_of(labels, kept)
