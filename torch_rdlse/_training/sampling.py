"""Random crops of a labelled image, with the augmentation that a head is trained with."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from .. import _checks
from .._evaluation.examples import UNLABELLED
from .._labels import changes
from .._refiner.grids import interpolated, places_of
from .constants import FIT, HEAD


def outlines(labels: np.ndarray) -> np.ndarray:
    marks = np.zeros(labels.shape, bool)
    for axis in range(labels.ndim):
        marks[(*[slice(None)] * axis, slice(-1))] |= changes(labels, axis)
    return marks


def crop_sides(side: int, spacing: Sequence[float]) -> list[int]:
    """``side`` pixels along the finest axis, and the same length along the others."""
    return [
        max(round(side / h), FIT.min_side) for h in _checks.relative_spacing(spacing, len(spacing))
    ]


def box_around(centre: int, sides: Any, shape: tuple[int, ...], random: Generator) -> Any:
    """The index of a crop that holds a flat index in its middle half, or is at the border."""
    place = np.unravel_index(centre, shape) - random.uniform(0.25, 0.75, len(sides)) * sides
    corner = np.clip(place.astype(int), 0, np.subtract(shape, sides))
    return (..., *map(slice, corner, corner + sides))


class Sampler:
    """Of a standardised ``(C, *S)`` image, its ``(*S)`` labels and any ``(K, *S')`` logits."""

    def __init__(self, image: Tensor, labels: np.ndarray, logits: Tensor | None = None) -> None:
        self.image, self.labels = image, labels
        self.logits = image[:0] if logits is None else logits
        known = labels != UNLABELLED
        self.labelled = _some_of(known if known.any() else ~known)
        self.outlines = _some_of(outlines(labels) & known)
        self.false_chances = _false_chances(self.logits, labels, self.labelled)

    def draw(
        self, sides: Sequence[int], random: Generator, *, flip: bool = True
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Logits, image and labels. What lies past a small image is unlabelled."""
        shape = self.labels.shape
        box = box_around(self._centre(random), np.minimum(sides, shape), shape, random)
        places = [
            torch.from_numpy(places_of(size, coarse, False)[part])
            for size, coarse, part in zip(shape, self.logits.shape[1:], box[1:], strict=True)
        ]
        logits = _recalibrated(interpolated(self.logits[None], places)[0], random)
        image, labels = _relit(self.image[box], random), torch.tensor(self.labels[box]).long()
        pads = [pad for spare in np.subtract(sides, labels.shape)[::-1] for pad in (0, int(spare))]
        fields = F.pad(logits, pads), F.pad(image, pads), F.pad(labels, pads, value=UNLABELLED)
        if not flip:
            return fields
        axes = [axis for axis in range(-len(shape), 0) if random.random() < 0.5]
        transposed = sides[-1] == sides[-2] and random.random() < 0.5
        logits, image, labels = ((x.mT if transposed else x).flip(axes) for x in fields)
        return logits, image, labels

    def _centre(self, random: Generator) -> int:
        """From true outlines alone, a head would learn that all that looks like an object is."""
        if not len(self.outlines) or random.random() >= HEAD.on_outlines:
            return int(random.choice(self.labelled))
        if (total := self.false_chances.sum()) and random.random() < HEAD.on_false:
            return int(random.choice(self.labelled, p=self.false_chances / total))
        return int(random.choice(self.outlines))


def _false_chances(logits: Tensor, labels: np.ndarray, places: np.ndarray) -> np.ndarray:
    """At each flat index, the chance that the logits give to an object where there is none."""
    if not len(logits):
        return np.zeros(len(places))
    index = np.unravel_index(places, labels.shape)
    cells = [x * m // n for x, m, n in zip(index, logits.shape[1:], labels.shape, strict=True)]
    scores = logits[:, *cells].double()
    chances = scores[0].sigmoid() if len(scores) == 1 else 1 - scores.softmax(0)[0]
    return chances.numpy() * (labels[index] == 0)  # type: ignore[no-any-return]


def _some_of(marks: np.ndarray) -> np.ndarray:
    """Evenly spread flat indices."""
    places = np.flatnonzero(marks)
    return places[:: len(places) // HEAD.centres + 1].copy()


def _normal(random: Generator, deviation: float, field: Tensor) -> Tensor:
    """A number for each channel."""
    values = random.normal(0, deviation, (len(field), *[1] * (field.ndim - 1)))
    return torch.from_numpy(values).to(field)


def _relit(image: Tensor, random: Generator) -> Tensor:
    gain = (random.normal(0, HEAD.gain) + _normal(random, HEAD.tint, image)).exp()
    offset = random.normal(0, HEAD.offset) + _normal(random, HEAD.tint, image)
    noise = torch.from_numpy(random.standard_normal(image.shape, np.float32))
    return gain * image + offset + random.uniform(0, HEAD.noise) * noise


def _recalibrated(logits: Tensor, random: Generator) -> Tensor:
    """A network is more or less sure, and more or less generous, on a new image."""
    return logits * np.exp(random.normal(0, HEAD.gain)) + _normal(random, HEAD.bias, logits)
