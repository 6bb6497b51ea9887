"""Taking a smooth trend in the lighting off an image."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from .constants import PREPROCESSING
from .thresholds import smaller_phase


def lighting(image: Tensor, valid: Tensor | None) -> Tensor:
    """The quadratic trend of a ``(1, C, *S)`` image, fitted in turn with its two phases.

    Each phase has its own level in the fit, so an evenly lit image has no trend, whatever the size
    of its objects.
    """
    shape = image.shape[2:]
    stride = math.ceil((math.prod(shape) / PREPROCESSING.lighting_samples) ** (1 / len(shape)))
    lines = [torch.linspace(-1, 1, size, device="cpu") for size in shape]
    grid = torch.meshgrid(*lines, indexing="ij")
    # Along a short axis, a trend cannot be told from an object.
    axes = [axis for axis, size in enumerate(shape) if size >= 32]
    terms = [*itertools.combinations(axes, 1), *itertools.combinations_with_replacement(axes, 2)]
    picks = (slice(None, None, stride),) * len(shape)
    pixels = image[0][(slice(None), *picks)].flatten(1).T.cpu().double().numpy()
    basis = np.ones((len(pixels), len(terms)))
    for column, term in enumerate(terms):
        for axis in term:
            basis[:, column] *= grid[axis][picks].flatten().numpy()
    if valid is not None and (known := valid[0, 0][picks].flatten().cpu().numpy()).any():
        pixels, basis = pixels[known], basis[known]

    # The first split follows a plane, since a steep one would itself be taken for two phases.
    coefficients = np.zeros((len(terms), pixels.shape[1]))
    plane = basis[:, : len(axes)]
    coefficients[: len(axes)] = np.linalg.lstsq(plane - plane.mean(0), pixels - pixels.mean(0))[0]
    for _ in range(PREPROCESSING.lighting_rounds):
        foreground = smaller_phase(pixels - basis @ coefficients)[:, None]
        weights = np.where(foreground, PREPROCESSING.foreground_weight, 1.0)
        design = np.hstack([basis, foreground, ~foreground])
        coefficients = np.linalg.lstsq(design * weights, pixels * weights)[0][: len(terms)]

    lines = [x.to(image).view(-1, *[1] * (len(shape) - 1 - axis)) for axis, x in enumerate(lines)]
    trend = torch.zeros_like(image)
    for term, factors in zip(terms, image.new_tensor(coefficients), strict=True):
        trend += factors.view(-1, *[1] * len(shape)) * math.prod(lines[axis] for axis in term)
    return trend
