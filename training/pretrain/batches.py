"""The batch of each update. It depends on the seed and the update's number alone."""

import functools
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .patterns import Shape, fractal, log_uniform, stretch
from .predictions import predict, predict_in_the_dark, predict_lone_objects
from .scenes import Scene, classes_of, scene


class Batch(NamedTuple):
    scores: Tensor  # (B, K, *S), with K ≥ 2
    images: Tensor
    labels: Tensor  # (B, *S)
    spacing: tuple[float, ...] | None


class _Kind(NamedTuple):
    shape: Shape
    classes: int
    samples: int
    chances: tuple[float, ...] = (0.57, 0.15, 0.01, 0.17, 0.02, 0.08)  # of the kinds of scene


_PAIR, _LARGE, _STREET = _Kind((128, 128), 2, 4), _Kind((224, 224), 2, 2), _Kind((128, 128), 4, 2)
_TISSUE = _Kind((96, 96), 3, 2, (0.0, 0.0, 0.65, 0.15, 0.0, 0.2))
_VOLUME = _Kind((36, 36, 36), 2, 1, (0.03, 0.08, 0.01, 0.72, 0.01, 0.15))
_ORGANS = _Kind((28, 28, 28), 6, 1, (0.0, 0.0, 0.0, 0.0, 0.0, 1.0))
_HALF_ROUND = (_PAIR, _LARGE, _STREET, _VOLUME, _LARGE)
_ROUND = (*_HALF_ROUND, _PAIR, *_HALF_ROUND, _TISSUE, *_HALF_ROUND, _ORGANS, _PAIR, _ORGANS)
_NEW_SCENES = 0.06  # of each shape for each update; a scene comes back with other predictions
_BLANK = 0.05  # the chance of an image that shows nothing
_LONE = 0.04  # and that of a few small, sure objects that the image does not show


@functools.cache
def _scene(seed: int, shape: Shape, chances: tuple[float, ...], number: int) -> Scene:
    return scene(np.random.default_rng([seed, number, *shape]), shape, chances)


def _sample(random: Generator, chosen: Scene, classes: int) -> list[np.ndarray]:
    labels = classes_of(random, chosen, classes)
    if random.random() < _BLANK:
        scores, shape = predict_in_the_dark(random, chosen, labels, classes), labels.shape
        image = random.standard_normal((random.choice([1, 3]), *shape)) * (random.random() < 0.6)
        image = image + (random.random() < 0.3) * fractal(random, shape, log_uniform(random, 2, 6))
        image, labels = np.broadcast_to(image, (3, *shape)), scores.argmax(0)
    else:
        if random.random() < _LONE:
            scores, labels = predict_lone_objects(random, labels.shape, classes)
        else:
            scores, labels = predict(random, chosen, labels, classes)
        image = chosen.image[random.permutation(3)] * random.choice([1, -1], p=(0.8, 0.2))
    if classes == 2 and random.random() < 0.1:
        scores, labels = scores[::-1], 1 - labels
    return [scores.astype("f4"), image.astype("f4"), labels.astype("i8")]


def batch(seed: int, update: int) -> Batch:
    random, (shape, classes, count, chances) = (
        np.random.default_rng([seed, update]),
        _ROUND[update % len(_ROUND)],
    )
    if len(shape) == 3 and classes == 2 and random.random() < 0.35:
        classes = 3
    known = 500 + int(_NEW_SCENES * update * (3 if shape == _PAIR.shape else 1.5))
    scenes = [_scene(seed, shape, chances, int(k)) for k in random.integers(known, size=count)]
    samples = [_sample(random, chosen, classes) for chosen in scenes]
    scores, images, labels = (np.stack(x) for x in zip(*samples, strict=True))
    spacing = None
    if len(shape) == 3 and random.random() < 0.25:  # thick slices
        thickness = int(random.integers(2, 5))
        thin, spacing = (shape[0] // thickness, *shape[1:]), (thickness, 1, 1)
        scores, images = (stretch(x, thin, "area") for x in (scores, images))
        labels = labels[:, thickness // 2 :: thickness][:, : thin[0]]
    return Batch(torch.tensor(scores), torch.tensor(images), torch.tensor(labels), spacing)
