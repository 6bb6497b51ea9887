"""Generated images with known masks: photographs, micrographs and scans, after a fashion."""

import io
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy.ndimage import gaussian_filter

from .patterns import (
    Shape,
    crowd,
    depth_in,
    fractal,
    log_uniform,
    photograph,
    silhouette,
    surface,
    waves,
)


class Scene(NamedTuple):
    image: np.ndarray  # (3, *S)
    mask: np.ndarray
    size: float  # of a typical object, in pixels
    decoy: np.ndarray  # a region that a network might take for the object, or leave out of it
    by_convention: bool = False  # the outline follows a rule that only a trained network knows


def _blur(image: np.ndarray, sigma: float) -> np.ndarray:
    return gaussian_filter(image, (0, *[sigma] * (image.ndim - 1)), truncate=3)


def _patchwork(
    random: Generator, shape: Shape, size: float, tone: np.ndarray, variety: float, roughness: float
) -> tuple[np.ndarray, np.ndarray]:
    """Overlapping surfaces with colours about a tone, and the mask of the uppermost."""

    def paint() -> np.ndarray:
        colour = tone + variety * (random.normal(0, 0.22) + random.normal(0, 0.08, 3))
        return surface(random, shape, np.abs(colour), roughness)

    image, part = paint(), np.zeros(shape, bool)
    for _ in range(random.choice([0, 1, 1, 2, 3, 4])):
        part = silhouette(random, shape, size * log_uniform(random, 0.3, 1.5))
        image = np.where(part, paint(), image)
    return image, part


def _photograph(random: Generator, shape: Shape) -> Scene:
    size = log_uniform(random, 0.12, 0.45) * shape[0]
    mask = silhouette(random, shape, size)
    tone, vivid = random.uniform(0.15, 0.7), log_uniform(random, 0.02, 0.2)
    tones = tone + random.normal(0, 0.17, (2, 1)) + random.normal(0, vivid, (2, 3))
    (back, other), (front, part) = (
        _patchwork(random, shape, size, x, random.uniform(0.3, 1.2), 0.13) for x in tones
    )
    if len(shape) == 2 and random.random() < 0.25:
        back = photograph(random, shape)[random.permutation(3)] * random.uniform(0.6, 1.2)
    if random.random() < 0.25:  # out of focus
        back = _blur(back, random.uniform(0.7, 3))
    if random.random() < 0.3:  # a shadow
        shadow = np.roll(mask, random.integers(-7, 8, len(shape)), range(len(shape)))
        back = back * (
            1 - random.uniform(0.2, 0.7) * _blur(shadow[None] * 1.0, random.uniform(1, 4))
        )
    if random.random() < 0.45:  # a surface that turns away from the light
        rim = np.exp(-np.abs(depth_in(mask)) / log_uniform(random, 1, 8))
        front = front * (1 + rim * (0.25 * waves(random, shape, 40) - random.uniform(0, 0.3)))
    cover = _blur(mask[None].astype(np.float32), log_uniform(random, 0.3, 1.2))
    if random.random() < 0.3:  # stretches where the outline does not show
        cover = cover * np.clip(1.2 + waves(random, shape, 40), 0, 1)
    image = _blur(back + cover * (front - back), random.uniform(0.2, 0.8))
    image = image + log_uniform(random, 0.002, 0.025) * random.standard_normal(image.shape)
    image = image.clip(0, 1) ** log_uniform(random, 0.7, 1.6)
    if random.random() < 0.12:
        image = image.mean(0, keepdims=True).repeat(3, 0)
    if len(shape) == 2 and random.random() < 0.7:
        file, pixels = io.BytesIO(), np.moveaxis(255 * image, 0, 2).astype(np.uint8)
        Image.fromarray(pixels).save(file, "JPEG", quality=int(random.integers(60, 98)))
        image = np.moveaxis(np.asarray(Image.open(file)), 2, 0) / 255
    return Scene(image, mask, size, part & mask if random.random() < 0.5 else other & ~mask)


def _micrograph(random: Generator, shape: Shape) -> Scene:
    size = log_uniform(random, 4, shape[0] / 6)
    labels = crowd(random, shape, size)
    levels = np.exp(random.normal(0, random.uniform(0.1, 0.6), labels.max() + 1))
    grain = np.exp(random.uniform(0, 0.3) * fractal(random, shape, log_uniform(random, 2, 10)))
    mask = labels > 0
    dome = 1 + random.uniform(0, 1) * np.tanh(depth_in(mask) / size).clip(0)
    light = (levels[labels] * mask * grain * dome)[None]
    light = _blur(light, log_uniform(random, 0.5, 2)) + random.uniform(0, 0.4) * _blur(
        light, size / 2
    )
    stained = random.random() < 0.3
    tint = random.uniform(0.4, 1, (2, 3, *[1] * len(shape))) if stained else np.ones((2, 1))
    clutter = log_uniform(random, *((0.05, 0.35) if stained else (0.005, 0.15)))
    image = light * tint[0] + clutter * fractal(random, shape, log_uniform(random, 4, 40)) * tint[1]
    noise = log_uniform(random, 0.01, 0.2) * np.sqrt(0.4 + light)
    image = image + noise * waves(random, shape, random.uniform(1, 1.6))
    return Scene(np.broadcast_to(image, (3, *shape)), mask, 1.3 * size, labels == 1)


def _scan(random: Generator, shape: Shape) -> Scene:
    """Grey tissues. The outline is a step, a ridge, very soft, or not there at all."""
    size = log_uniform(random, 0.14, 0.4) * shape[0]
    rounding = random.uniform(1, max(size / 5, 1.5))
    mask = _blur(silhouette(random, shape, size)[None] * 1.0, rounding)[0] > 0.5
    back, decoy = _patchwork(random, shape, size, np.full(3, 0.5), random.uniform(0.3, 1), 0.1)
    image, depth = back[0], depth_in(mask)
    kind = random.choice(["step", "soft", "ridge", "none"], p=(0.42, 0.13, 0.35, 0.1))

    def stretches(lowest: float, highest: float) -> np.ndarray:
        return np.clip(random.uniform(lowest, highest) + waves(random, shape, size), 0, 1)

    if kind in ("step", "soft") or (kind == "ridge" and random.random() < 0.5):
        inside = surface(random, shape, np.full(3, random.uniform(0.1, 0.9)), 0.08)[0]
        softness = log_uniform(random, *((0.2, 0.7) if kind == "step" else (1, 5)))
        drawn = depth + (kind != "step") * (random.normal(0, 1.5) + waves(random, shape, size))
        cover = 0.5 + 0.5 * np.tanh(drawn / softness / 2)
        image = image + stretches(0.6, 2) * (inside - image) * cover
    for _ in range(random.integers(1, 4) if kind == "ridge" else random.integers(3)):
        # Walls on the outline, or layers of other tissue beside it.
        half = random.uniform(0.8, 2.5)
        offset = random.normal(0.7, 2) if kind == "ridge" else -half - random.exponential(0.7)
        ridge = np.exp(-(((depth - offset - 0.6 * waves(random, shape, size)) / half) ** 2))
        level = random.uniform(0.7, 1.6) if random.random() < 0.6 else random.uniform(0, 0.2)
        image = image + (level - image) * ridge * stretches(-0.3, 1.3)
    if kind != "step" and random.random() < 0.6:  # echoes and shadows
        image = image * np.exp(random.uniform(0.2, 0.8) * fractal(random, shape, size / 2))
    image = _blur(image[None], random.uniform(0.3, 1))
    speckle = log_uniform(random, 0.02, 0.25) * waves(random, shape, log_uniform(random, 1, 3))
    image = image * (1 + speckle) + log_uniform(random, 0.003, 0.05) * random.standard_normal(shape)
    return Scene(np.broadcast_to(image, (3, *shape)), mask, size, decoy, kind != "step")


def scene(random: Generator, shape: Shape) -> Scene:
    kinds = (_photograph, _micrograph, _scan)
    chances = (0.56, 0.16, 0.28) if len(shape) == 2 else (0.1, 0.12, 0.78)
    while True:
        found = kinds[random.choice(3, p=chances)](random, shape)
        if 0.02 < found.mask.mean() < 0.9:
            return found._replace(image=found.image.astype(np.float16))
