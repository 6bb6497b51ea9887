"""Trains the refiner from a seed, on generated scenes alone."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor, nn
from tqdm import trange

import torch_rdlse as rd

from .patterns import Shape
from .predictions import predict
from .scenes import Scene, scene

UPDATES = 3500
_SHAPES = {2: (112, 112), 3: (32, 32, 32)}
_BATCH = {2: 4, 3: 1}
_VOLUME_EVERY = 6
_FRESH = 0.2  # the chance that a scene is new; others are drawn again, with another prediction
_HARM = 1.3  # spoiling a pixel costs this many times what mending one gains
_RATE = 5e-3


class _Stock:
    """Scenes of one shape."""

    def __init__(self, random: Generator, shape: Shape) -> None:
        self.random, self.shape = random, shape
        self.scenes: list[Scene] = []

    def _sample(self) -> list[np.ndarray]:
        random = self.random
        if len(self.scenes) < 100 or random.random() < _FRESH:
            self.scenes.append(chosen := scene(random, self.shape))
        else:
            chosen = self.scenes[random.integers(len(self.scenes))]
        logits, image = predict(random, chosen)[None], chosen.image[random.permutation(3)]
        signs = random.choice([1, -1], 2, p=(0.7, 0.3))
        return [signs[0] * logits, signs[1] * image, signs[0] * (2 * chosen.mask[None] - 1)]

    def batch(self) -> list[Tensor]:
        """Logits, images, and the truth as ±1."""
        samples = [self._sample() for _ in range(_BATCH[len(self.shape)])]
        return [torch.from_numpy(np.stack(x).astype("f4")) for x in zip(*samples, strict=True)]


def refinement_loss(refined: Tensor, logits: Tensor, truth: Tensor) -> Tensor:
    """A smooth count of wrong pixels, against that before, so that harm to a good mask counts."""
    axes = tuple(range(1, truth.ndim))
    wrong = torch.sigmoid(-refined * truth) + 0.2 * F.softplus(-refined * truth)
    wrong = wrong * torch.where(logits * truth > 0, _HARM, 1.0)
    outline = sum((truth.diff(dim=dim) != 0).sum(axes) for dim in axes[1:])
    before = (logits * truth <= 0).sum(axes)
    return (wrong.sum(axes) / (before + 0.5 * outline + 10)).mean()


def train(layer: rd.Refine, *, seed: int = 0, updates: int = UPDATES) -> None:
    """Train a pretrained layer, from the weights that it has."""
    caution, layer.caution = layer.caution, 0.0  # or it would learn to overstate its changes
    random = np.random.default_rng(seed)
    stocks = {ndim: _Stock(random, shape) for ndim, shape in _SHAPES.items()}
    optimizer = torch.optim.AdamW(layer.parameters(), _RATE, (0.9, 0.98), weight_decay=0.02)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda n: min((n + 1) / 60, 1, 1.5 * (1 - n / updates))
    )
    for update in trange(updates, unit="update", mininterval=30):
        logits, image, truth = stocks[2 if (update + 1) % _VOLUME_EVERY else 3].batch()
        optimizer.zero_grad()
        if any(x.min() <= 0 < x.max() for x in logits):  # a prediction may have no contour
            refinement_loss(layer(logits, image), logits, truth).backward()
        nn.utils.clip_grad_norm_(layer.parameters(), 0.5)
        optimizer.step()
        schedule.step()
    layer.caution = caution
