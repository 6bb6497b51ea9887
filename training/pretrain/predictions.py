"""Logits such as a network might give for a scene: coarse or sharp, right or wrong."""

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from .patterns import depth_in, fractal, log_uniform, stretch, warp, waves
from .scenes import Scene


def _misjudged(random: Generator, scene: Scene) -> np.ndarray:
    """The mask with an error of meaning."""
    if random.random() < 0.5:
        return scene.mask ^ scene.decoy
    return scene.mask ^ (fractal(random, scene.mask.shape, scene.size) > 1.3) & (
        scene.mask == (random.random() < 0.5)
    )


def _pooled(field: np.ndarray, stride: float) -> np.ndarray:
    cells = [max(round(size / stride), 2) for size in field.shape]
    return F.interpolate(torch.tensor(field).float()[None, None], cells, mode="area")[0, 0].numpy()


def _decoded(random: Generator, scene: Scene) -> np.ndarray:
    """From a network with a decoder: soft and unsure in places, but its outline is about right."""
    shape = scene.mask.shape
    mask = _misjudged(random, scene) if random.random() < 0.3 else scene.mask
    shift = log_uniform(random, 0.3, 1.5) * waves(random, shape, random.uniform(5, 20), len(shape))
    depth = warp(depth_in(mask), shift) + random.normal(0, 0.5)
    logits = np.tanh(depth / log_uniform(random, 2, 14)) + random.uniform(0, 0.4) * np.tanh(depth)
    unsure = 1 / (1 + np.exp(1.5 * fractal(random, shape, 30) - random.uniform(0, 2.5)))
    logits *= np.where(depth > 0, unsure * random.uniform(0.4, 1), 0.3 + 0.7 * unsure)
    image = scene.image[0].astype(np.float32)
    detail = random.normal(0, 0.6) * (image - gaussian_filter(image, 3)) / (image.std() + 1e-3)
    return logits + log_uniform(random, 0.01, 0.05) * (detail + waves(random, shape, 3))


def _interpolated(random: Generator, scene: Scene) -> np.ndarray:
    """From a network with a stride."""
    shape, sharp = scene.mask.shape, random.random() < 0.15
    longest = float(np.clip(1.1 * scene.size, 5, shape[0] / 4))
    longest = min(longest, 10) if scene.by_convention and random.random() < 0.8 else longest
    stride = random.uniform(1, 2.5) if sharp else log_uniform(random, longest / 4.5, longest)
    exact = random.random() < 0.27  # but for its coarseness

    share = scene.mask.astype(np.float32)
    if not exact and random.random() < (0.5 if sharp else 0.3):
        share += random.uniform(0.5, 1.1) * (_misjudged(random, scene) - share)
    if not exact:
        error = log_uniform(random, 0.2, 2) if sharp else stride * log_uniform(random, 0.05, 0.4)
        error = min(error, random.uniform(0.3, 1.5)) if scene.by_convention else error
        length = max(stride, 4) * random.uniform(1.2, 4) * (1 + scene.by_convention)
        share = warp(share, error * waves(random, shape, length, len(shape)))
        if random.random() < 0.3:  # a loss on the overlap makes networks generous
            share = np.maximum(
                share, warp(share, min(error, 1) * waves(random, shape, length, len(shape)))
            )
    volume = (share > 0.5).mean()
    if not exact and random.random() < 0.3:  # doubt, which crosses the threshold here and there
        doubt = fractal(random, shape, max(3 * stride, scene.size / 2))
        doubt = np.clip(random.uniform(0.1, 0.35) * (doubt + 0.3), 0, 0.7)
        share += doubt * (1 - share - random.uniform(0, 1) * share)

    if (
        not exact
        and 0 < (share > 0.5).mean() < 1
        and random.random() < (0.7 if scene.by_convention else 0.2)
    ):
        ramp = stride * random.uniform(0.7, 2) + sharp  # logits that grow with the distance
        logits = _pooled(np.tanh(depth_in(share > 0.5) / ramp), stride)
    else:
        blur = 0 if exact and random.random() < 0.7 else random.uniform(0.1, 0.7 + sharp)
        share = gaussian_filter(_pooled(share.clip(0, 1), stride), blur, mode="nearest")
        # From a straight line to the logit function, which keeps rising away from the boundary.
        straight = random.random() < (0.7 if exact else 0.3)
        bend = random.uniform(0.05, 0.6) if straight else 1 - log_uniform(random, 1e-3, 0.1)
        logits = np.arctanh(bend * (2 * share - 1)) / np.arctanh(bend)
    if random.random() < (0.3 if sharp or scene.by_convention else 0.8):
        noise = waves(random, logits.shape, random.choice([1, 1, 2]) + 3 * sharp)
        logits += log_uniform(random, 0.03, 0.3) * noise * (np.abs(logits) + 0.5) / 1.5
    if not exact:
        logits *= np.exp(random.uniform(0, 0.5) * waves(random, logits.shape, 3 + 12 / stride))
    logits = stretch(logits, shape)
    if not exact:  # training teaches a network not to lose volume, as a blur does
        fair = np.quantile(logits, 1 - volume) if random.random() < 0.9 else 0
        logits += random.normal(0.08, 0.13) - np.clip(fair, -0.6, 0.6)
        logits *= np.where(logits > 0, np.exp(random.normal(-0.2, 0.3)), 1)
    if random.random() < 0.04:
        logits += random.uniform(0.03, 0.25) * random.standard_normal(shape)
    return logits


def predict(random: Generator, scene: Scene) -> np.ndarray:
    """Full-size logits of a typical size of 4."""
    logits = (_decoded if random.random() < 0.16 else _interpolated)(random, scene)
    if random.random() < 0.04:  # a saved mask
        logits = np.sign(logits)
    return 4 * logits / (np.abs(logits).mean() + 1e-6)
