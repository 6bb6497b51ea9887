"""Random fields, shapes and surfaces on a grid of 2 or 3 axes."""

import functools

import numpy as np
import skimage.data
import skimage.draw
import torch
import torch.nn.functional as F
from numpy.random import Generator
from scipy import ndimage

Shape = tuple[int, ...]

# scikit-image's samples that are in the public domain or under CC0. The astronaut and the coffee
# are held out, since the documentation shows results on them.
PICTURES = (
    *("chelsea", "rocket", "immunohistochemistry", "hubble_deep_field", "retina"),
    *("brick", "grass", "gravel", "camera", "coins"),
)


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def stretch(field: np.ndarray, shape: Shape, *, smooth: bool = False) -> np.ndarray:
    """Interpolate the last axes of a field to ``shape``."""
    mode = "trilinear" if len(shape) == 3 else "bicubic" if smooth else "bilinear"
    planes = torch.tensor(field, dtype=torch.float32).reshape(1, -1, *field.shape[-len(shape) :])
    return (
        F.interpolate(planes, shape, mode=mode).numpy().reshape(*field.shape[: -len(shape)], *shape)
    )


def waves(random: Generator, shape: Shape, length: float, *channels: int) -> np.ndarray:
    """Noise of about unit variance that is smooth over ``length`` pixels."""
    cells = [min(int(size / length) + 2, size) for size in shape]
    return 1.2 * stretch(random.standard_normal((*channels, *cells)), shape, smooth=True)


def fractal(random: Generator, shape: Shape, longest: float, *channels: int) -> np.ndarray:
    """Octaves of :func:`waves`, each weaker than the last."""
    decay, octaves = random.uniform(0.3, 0.75), max(min(int(np.log2(longest)), 5), 1)
    layers = [decay**k * waves(random, shape, longest / 2**k, *channels) for k in range(octaves)]
    return np.sum(layers, 0) * np.float32(np.sqrt(1 - decay**2))


def warp(field: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(field, np.indices(field.shape) + shift, order=1, mode="nearest")


def depth_in(mask: np.ndarray) -> np.ndarray:
    """The signed distance to a mask's outline."""
    return np.where(
        mask,
        ndimage.distance_transform_edt(mask) - 0.5,
        0.5 - ndimage.distance_transform_edt(~mask),
    )


def _ellipsoid(random: Generator, shape: Shape, radius: float, stretched: float) -> np.ndarray:
    """The squared distance from a random centre, in radii."""
    centre = random.uniform(0.05, 0.95, len(shape)) * shape
    axes = np.linalg.qr(random.standard_normal((len(shape),) * 2))[0]
    axes /= radius * np.exp(random.normal(0, stretched, (len(shape), 1)))
    offsets = [
        x - c for x, c in zip(np.indices(shape, np.float32, sparse=True), centre, strict=True)
    ]
    return sum(sum(a * x for a, x in zip(row, offsets, strict=True)) ** 2 for row in axes)  # type: ignore[return-value, misc]


def crowd(random: Generator, shape: Shape, radius: float) -> np.ndarray:
    """Labels of ellipses, some of which touch."""
    labels, nearest = np.zeros(shape, int), np.ones(shape)
    count = random.uniform(0.05, 0.5) * np.prod(shape) / (1.7 * radius) ** len(shape)
    for label in range(1, int(np.clip(count, 1, 24)) + 1):
        distance = _ellipsoid(random, shape, radius * random.uniform(0.7, 1.3), 0.18)
        labels[distance < nearest] = label
        nearest = np.minimum(nearest, distance)
    return labels


def silhouette(random: Generator, shape: Shape, radius: float) -> np.ndarray:
    """A mask of blobs, ellipsoids or polygons, often with limbs."""
    kind = random.random()
    if kind < 0.35:
        mask = fractal(random, shape, 2 * radius) > random.uniform(0, 0.9)
    elif kind < 0.7 or len(shape) == 3:
        rough = random.uniform(0, 0.4) * fractal(random, shape, radius)
        parts = [_ellipsoid(random, shape, radius, 0.35) for _ in range(random.integers(1, 4))]
        mask = np.min(parts, 0) + rough < 1
    else:
        mask = np.zeros(shape, bool)
        for _ in range(random.integers(1, 5)):
            if random.random() < 0.5:
                half = radius * np.exp(random.normal(-0.3, 0.5, 2))
                corners = half * [(-1, -1), (-1, 1), (1, 1), (1, -1)] + random.normal(0, 1, (4, 2))
            else:
                angles = np.sort(random.uniform(0, 2 * np.pi, random.integers(3, 10)))
                corners = np.c_[np.cos(angles), np.sin(angles)] * radius
                corners *= random.uniform(0.7, 1.8, (len(angles), 1))
            mask |= skimage.draw.polygon2mask(shape, corners + random.uniform(0, 1, 2) * shape)
    for _ in range(random.choice([0, 0, 1, 2, 4])):
        mask |= _ellipsoid(random, shape, radius * random.uniform(0.25, 0.5), 1.0) < 1
    return mask


@functools.cache
def _picture(name: str) -> torch.Tensor:
    pixels = torch.tensor(np.atleast_3d(getattr(skimage.data, name)())).movedim(2, 0) / 255
    return pixels.expand(3, -1, -1)[None]


def photograph(random: Generator, shape: Shape) -> np.ndarray:
    """A ``(3, H, W)`` crop of a picture, at any scale and turn."""
    picture = _picture(random.choice(PICTURES))
    side = min(round(max(shape) * log_uniform(random, 0.7, 3)), *picture.shape[2:])
    top, left = (random.integers(size - side + 1) for size in picture.shape[2:])
    crop = picture[..., top : top + side, left : left + side].rot90(int(random.integers(4)), (2, 3))
    return F.interpolate(crop, shape, mode="bilinear", antialias=True)[0].numpy()


def surface(random: Generator, shape: Shape, colour: np.ndarray, roughness: float) -> np.ndarray:
    """``(3, *shape)``: a colour with a texture and shading."""
    kind, column = random.random(), (3, *[1] * len(shape))
    if kind < 0.5 and len(shape) == 2:
        texture = photograph(random, shape)[random.permutation(3)]
        texture = texture - texture.mean((1, 2), keepdims=True)
        texture *= random.choice([-1, 1]) / (texture.std() + 0.03)
    else:
        texture = fractal(random, shape, log_uniform(random, 1.5, 24))
        if kind > 0.85:  # spots and stripes
            texture = np.tanh(4 * (texture - random.uniform(0, 1.5)))
        texture = texture * (1 + random.normal(0, 0.35, column))
    shading = 1 + random.uniform(0, 0.2) * waves(random, shape, random.uniform(20, 80))
    amount = roughness * log_uniform(random, 0.1, 1.5) * (0.4 + colour.mean())
    return ((colour.reshape(column) + amount * texture) * shading).astype(np.float32)
