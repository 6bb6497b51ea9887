"""Generated photographs: things of many parts that hide each other, seen through a camera."""

import io

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from .figures import figure, spot
from .patterns import Shape, blur, log_uniform, photograph, surface, warp, waves


class _Canvas:
    def __init__(self, random: Generator, shape: Shape) -> None:
        self.random, self.shape = random, shape
        self.light, self.contrast = log_uniform(random, 0.15, 0.6), random.uniform(0.4, 1.1)
        self.vivid, self.roughness = log_uniform(random, 0.04, 0.3), log_uniform(random, 0.07, 0.3)
        self.things, self.parts = np.zeros((2, *shape), np.uint8)
        self.image = surface(random, shape, self.colour(), self.roughness)
        if len(shape) == 2 and random.random() < 0.35:
            self.image = photograph(random, shape)[random.permutation(3)] * random.uniform(0.5, 1.2)

    def colour(self) -> np.ndarray:
        random = self.random
        hue = random.standard_normal(3) * self.vivid * log_uniform(random, 0.3, 3)
        return np.minimum(self.light * np.exp(random.normal(-0.1, 0.8) * self.contrast + hue), 1.1)

    def _paint(self, layer: np.ndarray, mask: np.ndarray, colour: np.ndarray) -> None:
        for box in ndimage.find_objects(mask.view(np.uint8)):
            paint = surface(self.random, mask[box].shape, colour, self.roughness)
            np.copyto(layer[:, *box], paint, where=mask[box])

    def add(self, radius: float) -> None:
        """Put a thing in front."""
        random, shape = self.random, self.shape
        pieces = [x for x in figure(random, shape, radius) if x.any()]
        if not pieces:
            return
        mask, layer = np.any(pieces, 0), self.image.copy()
        palette = [self.colour() for _ in range(random.choice([1, 1, 2, 3, 5]))]
        groups = random.integers(len(palette), size=len(pieces))
        for group in np.unique(groups):
            piece = np.any([x for x, k in zip(pieces, groups, strict=True) if k == group], 0)
            self._paint(layer, piece, palette[group])
            self.parts[piece] = self.parts.max() + 1
        for _ in range(random.choice([0, 0, 1, 2, 4, 7]) if radius > 8 else 0):
            marking = spot(random, mask, radius * log_uniform(random, 0.08, 0.6))
            self._paint(layer, marking, self.colour())
        if random.random() < 0.45:  # a surface that turns away from the light
            rim = (2 - 2 * blur(mask[None], log_uniform(random, 1, 5))).clip(0, 1) * mask
            layer *= 1 + rim * (0.3 * waves(random, shape, 40) - random.uniform(0, 0.35))
        if random.random() < 0.3:  # a shadow
            shift = np.round(random.normal(0, radius / 5, len(shape))).astype(int)
            shadow = blur(
                np.roll(mask, shift, range(len(shape)))[None], log_uniform(random, 0.7, 4)
            )
            self.image *= 1 - random.uniform(0.2, 0.8) * shadow
        cover = blur(mask[None], log_uniform(random, 0.3, 1.2))
        layer = blur(layer * mask, 0.8) / blur(mask[None], 0.8).clip(1e-3) * ~mask + layer * mask
        if random.random() < 0.15:  # stretches where the outline does not show
            cover *= np.clip(1.2 + waves(random, shape, 40), 0, 1)
        self.image += cover * (layer - self.image)
        self.things[mask] = self.things.max() + 1


def _camera(random: Generator, image: np.ndarray) -> np.ndarray:
    flat = image.ndim == 3
    if random.random() < 0.15:  # it moved
        image = ndimage.uniform_filter1d(image, random.choice([3, 3, 5, 7]), -1)
    image = blur(image, random.uniform(0.2, 0.8))
    if random.random() < 0.25:  # it sharpens
        image += random.uniform(0.3, 1.2) * (image - blur(image, 1.2))
    image = image + log_uniform(random, 0.002, 0.02) * random.standard_normal(image.shape)
    image = image.clip(0, 1) ** log_uniform(random, 0.7, 1.4)
    if random.random() < 0.1:
        image = image.mean(0, keepdims=True).repeat(3, 0)
    if flat and random.random() < 0.75:
        file, pixels = io.BytesIO(), np.moveaxis(255 * image, 0, 2).astype(np.uint8)
        Image.fromarray(pixels).save(file, "JPEG", quality=int(random.integers(65, 98)))
        image = np.moveaxis(np.asarray(Image.open(file)), 2, 0) / 255
    return image


def snapshot(
    random: Generator, shape: Shape, size: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An image, the labels of its things from back to front, and those of their parts."""
    canvas = _Canvas(random, shape)
    for _ in range(random.integers(4)):
        canvas.add(max(shape) * log_uniform(random, 0.2, 0.8))
    if random.random() < 0.25:  # out of focus
        canvas.image = blur(canvas.image, random.uniform(0.7, 2.5))
        canvas.things[:] = 0
    for _ in range(random.integers(4)):
        canvas.add(size * log_uniform(random, 0.25, 1.2))
    for _ in range(random.integers(1, 3)):
        canvas.add(size)
    image = _camera(random, canvas.image)
    if random.random() < 0.5:  # whoever drew the labels was a little off
        shift = waves(random, shape, log_uniform(random, 8, 40), len(shape))
        image = warp(image, log_uniform(random, 0.2, 0.8) * shift)
    return image, canvas.things, canvas.parts
