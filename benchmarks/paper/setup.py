"""The images and methods that the experiments share.

The paper's images are not available, so these are synthetic ones that fit its descriptions. Grey
runs from 0 to 255. The paper's noise "σ" is read as a variance on the scale 0..1, as in MATLAB's
imnoise: as a deviation, 0.001 would be a quarter of a grey level.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

import torch_rdlse as rd

METHODS = ("rd", "reinit", "gdrlse1", "gdrlse2", "gdrlse3")
SHAPE = (64, 64)


def finish(grey: Tensor, variance: float, *, draws: int = 1, seed: int = 0) -> Tensor:
    """``draws`` noisy copies of an image in 0..1, as ``(draws, 1, H, W)`` in 0..255."""
    noise = torch.randn(draws, 1, *grey.shape, generator=torch.Generator().manual_seed(seed))
    return 255 * (grey + variance**0.5 * noise).clamp(0, 1)


def _blur(image: Tensor, sigma: float) -> Tensor:
    blurred = gaussian_filter(image.float(), sigma, mode="nearest", radius=math.ceil(3 * sigma))
    return torch.from_numpy(blurred)


def weak_edge() -> tuple[Tensor, Tensor]:
    """A bright disk whose edge is sharp on the left and blurred on the right, and its mask."""
    mask, right = rd.disk(SHAPE, radius=18) > 0, torch.linspace(0, 1, SHAPE[1]) ** 2
    return 0.3 + 0.3 * torch.lerp(_blur(mask, 0.7), _blur(mask, 5), right), mask


def objects() -> tuple[Tensor, Tensor]:
    """A disk, a box and a ring on a dark ground, and their mask."""
    ring = (rd.disk(SHAPE, (45, 32), 10) - 1).abs() < 3.5
    mask = (rd.disk(SHAPE, (17, 17), 10) > 0) | (rd.box(SHAPE, (9, 37), (26, 56)) > 0) | ring
    return 0.3 + 0.4 * mask, mask


def evolve(
    model: Any,
    method: str,
    start: Tensor,
    image: Tensor | None,
    steps: int,
    *,
    frames: int = 1,
    **options: Any,
) -> Tensor:
    """``(frames + 1, B, 1, *S)``. A mask starts as ±1, or as a distance for re-initialisation."""
    phi = start[None, None]
    if start.dtype == torch.bool:
        phi = rd.signed_distance(phi) if method == "reinit" else phi * 2.0 - 1
    if image is not None:
        phi = phi.expand_as(image)
    layer = rd.RDLSE(model, steps, scheme="paper", regularizer=method, **options)
    return layer.trajectory(phi, image, every=steps // frames)


def jaccard(phi: Tensor, mask: Tensor, *, either_phase: bool = False) -> Tensor:
    """Over the last two axes. For Chan-Vese, either phase may be the object."""
    phases: Sequence[Tensor] = (phi > 0, phi <= 0) if either_phase else (phi > 0,)
    scores = [(inside & mask).sum((-2, -1)) / (inside | mask).sum((-2, -1)) for inside in phases]
    return torch.stack(scores).amax(0)
