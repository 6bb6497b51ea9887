"""One input's result, put together from the outcomes of its layers and frames."""

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F

from .. import Segmentation
from .._io.labels.coding import Coding, ignored_label
from .._io.labels.layers import keeping
from .._io.picture import Picture
from .._io.write import labelled
from .._labels import enlarged
from .._margins import labels_of
from .items import Outcome, frames_of

Layers = list[list[Outcome]]  # by layer, and then by frame


class Result(NamedTuple):
    image: Picture
    labels: Picture  # the user's values on the image's grid, with their table and colours
    layers: Layers

    @staticmethod
    def of(image: Picture, given: Picture | None, layers: Layers, white: int) -> "Result":
        """``white`` is the value of a Boolean mask."""
        outcomes = [outcome for frames in layers for outcome in frames]
        masks = np.stack([outcome.labels() for outcome in outcomes])
        colours = next((x.coding.colours for x in outcomes if x.coding), None)
        like = dataclasses.replace(image, colours=colours, table=given.table if given else None)
        mask = masks if image.timed or len(masks) > 1 else masks[0]
        return Result(image, labelled(mask, like, white), layers)

    def chances(self) -> np.ndarray:
        """Each layer's probability."""
        margins = np.stack([np.abs(frames[0].result.phi) for frames in self.layers])
        return torch.from_numpy(np.where(self.labels.pixels, margins, -margins)).sigmoid().numpy()


def _winners(frame: Picture, shape: tuple[int, ...]) -> np.ndarray:
    logits = torch.from_numpy(np.array(frame.pixels, np.float32))[None]
    if frame.shape != shape:
        mode = "bilinear" if len(shape) == 2 else "trilinear"
        logits = F.interpolate(logits.clamp(-1e4, 1e4), shape, mode=mode)
    if frame.table and frame.table.stacked:
        values = np.array([label.value for label in frame.table.labels])
        return (logits[0].numpy() > 0) * values.reshape(-1, *[1] * len(shape)).astype(np.int32)
    return labels_of(logits)[0].numpy()


def as_given(given: Picture, shape: tuple[int, ...], ignore: float | None) -> Picture:
    """The labels of a prediction on the image's grid, with none for what is undecided."""

    def labels(frame: Picture) -> np.ndarray:
        if frame.pixels.dtype.kind == "f":
            return _winners(frame, shape)
        pixels = enlarged(frame.pixels, (len(frame.pixels), *shape))
        void = ignored_label(ignore, frame.colours)
        return pixels if void is None else np.where(pixels == void, 0, pixels)

    frames = np.stack([labels(frame) for frame in frames_of(given)])
    return dataclasses.replace(given, pixels=frames if given.timed else frames[0])


def blank(shape: tuple[int, ...], backend: str) -> Outcome:
    """For a layer that has no labels."""
    mask, phi = np.zeros(shape, np.uint8), np.full(shape, -1, np.float32)
    return Outcome(Segmentation(mask, phi, 0, True, backend), [], labelled=True)


def _with_labels(outcome: Outcome, labels: np.ndarray) -> Outcome:
    if np.array_equal(labels, outcome.labels()):
        return outcome
    coding, phi = Coding.of(labels), outcome.result.phi
    margin = np.abs(phi if phi.ndim == labels.ndim else phi.max(0))
    phi = np.where(labels, margin, -margin)
    result = dataclasses.replace(outcome.result, mask=coding.encode(labels), phi=phi)
    return Outcome(result, outcome.film, labelled=True, coding=coding)


def with_all_labels(layers: Layers, given: Picture) -> Layers:
    """No label is lost, and one that lay within another still does."""
    frames = []
    for outcomes, before in zip(zip(*layers, strict=True), frames_of(given), strict=True):
        kept = keeping(np.stack([x.labels() for x in outcomes]), before.pixels)
        frames.append(list(map(_with_labels, outcomes, kept)))
    return [list(layer) for layer in zip(*frames, strict=True)]
