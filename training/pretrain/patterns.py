"""Random fields and surfaces on a grid of 2 or 3 axes."""

import functools

import numpy as np
import skimage.data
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


def _planes(field: np.ndarray, ndim: int) -> torch.Tensor:
    return torch.from_numpy(np.array(field, np.float32)).reshape(1, -1, *field.shape[-ndim:])


def stretch(field: np.ndarray, shape: Shape, mode: str = "linear") -> np.ndarray:
    """Resample the last axes of a field: ``linear``, ``smooth``, ``area`` or ``nearest-exact``."""
    if mode in ("linear", "smooth"):
        mode = "trilinear" if len(shape) == 3 else "bicubic" if mode == "smooth" else "bilinear"
    found = F.interpolate(_planes(field, len(shape)), tuple(shape), mode=mode)
    return found.numpy().reshape(*field.shape[: -len(shape)], *shape)


def blur(planes: np.ndarray, sigma: float) -> np.ndarray:
    """Of each of ``(C, *S)`` planes."""
    sigmas = (0, *[sigma] * (planes.ndim - 1))
    return ndimage.gaussian_filter(planes.astype(np.float32), sigmas, mode="nearest", truncate=3)


def waves(random: Generator, shape: Shape, length: float, *channels: int) -> np.ndarray:
    """Noise of about unit variance that is smooth over ``length`` pixels."""
    cells = [min(int(size / length) + 2, size) for size in shape]
    return 1.2 * stretch(random.standard_normal((*channels, *cells), np.float32), shape, "smooth")


def fractal(random: Generator, shape: Shape, longest: float, *channels: int) -> np.ndarray:
    """Octaves of :func:`waves`, each weaker than the last."""
    decay, octaves = random.uniform(0.3, 0.75), max(min(int(np.log2(longest)), 5), 1)
    layers = [decay**k * waves(random, shape, longest / 2**k, *channels) for k in range(octaves)]
    return np.sum(layers, 0) * np.float32(np.sqrt(1 - decay**2))


def warp(planes: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """``(C, *S)`` planes, read at a ``(len(S), *S)`` distance from each pixel."""
    shape = planes.shape[1:]
    places = np.moveaxis(np.indices(shape, np.float32) + shift, 0, -1)
    grid = torch.tensor((2 * places + 1) / np.array(shape, np.float32) - 1).float().flip(-1)
    return F.grid_sample(_planes(planes, len(shape)), grid[None], "bilinear", "border", False)[
        0
    ].numpy()


def depth_in(mask: np.ndarray) -> np.ndarray:
    """The signed distance to a mask's outline."""
    if mask.all() or not mask.any():
        return np.where(mask, 99, -99).astype(np.float32)
    inside, outside = (ndimage.distance_transform_edt(x) for x in (mask, ~mask))
    return np.where(mask, inside - 0.5, 0.5 - outside).astype(np.float32)


@functools.cache
def _picture(name: str) -> torch.Tensor:
    pixels = torch.tensor(np.atleast_3d(getattr(skimage.data, name)())).movedim(2, 0) / 255
    return pixels.expand(3, -1, -1)[None].contiguous()


def photograph(random: Generator, shape: Shape) -> np.ndarray:
    """A ``(3, H, W)`` crop of a picture, at any scale and turn."""
    picture = _picture(random.choice(PICTURES))
    side = min(round(max(shape) * log_uniform(random, 0.7, 3)) + 1, *picture.shape[2:])
    top, left = (random.integers(size - side + 1) for size in picture.shape[2:])
    crop = picture[..., top : top + side, left : left + side].rot90(int(random.integers(4)), (2, 3))
    crop = F.interpolate(crop, (max(shape),) * 2, mode="bilinear", antialias=True)
    return crop[0, :, : shape[0], : shape[1]].numpy()


def _stripes(random: Generator, shape: Shape) -> np.ndarray:
    across = random.standard_normal(len(shape))
    across *= 2 * np.pi / log_uniform(random, 4, 30) / np.linalg.norm(across)
    phase = np.tensordot(across, np.indices(shape), 1) + random.uniform(0, 2) * waves(
        random, shape, 30
    )
    return np.tanh(3 * (np.sin(phase) + np.sin(0.37 * phase) - random.uniform(0, 1.2)))


def surface(random: Generator, shape: Shape, colour: np.ndarray, roughness: float) -> np.ndarray:
    """``(3, *shape)``: a colour with a texture and shading."""
    kind, column = random.random(), (3, *[1] * len(shape))
    if kind < 0.45 and len(shape) == 2:
        texture = photograph(random, shape)[random.permutation(3)]
        texture = texture - texture.mean((1, 2), keepdims=True)
        texture *= random.choice([-1, 1]) / (texture.std() + 0.03)
    else:
        if kind > 0.92:
            texture = _stripes(random, shape)
        else:
            texture = fractal(random, shape, log_uniform(random, 1.5, 24))
        if 0.8 < kind <= 0.92:  # spots
            texture = np.tanh(4 * (texture - random.uniform(0, 1.5)))
        texture = texture * (1 + random.normal(0, 0.25, column)).astype(np.float32)
    shading = 1 + random.uniform(0, 0.25) * waves(random, shape, log_uniform(random, 12, 80))
    amount = roughness * log_uniform(random, 0.1, 1.5) * float(0.3 + colour.mean())
    return (colour.reshape(column).astype(np.float32) + amount * texture) * shading
