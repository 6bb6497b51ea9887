"""The regularisers on real images: noisy nuclei, under Chan-Vese in the stable scheme."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_rdlse as rd
from torch_rdlse import regularizers as R

from ..solver import nuclei, otsu
from ..support.scenes import iou

# Three strengths for each method.
_SETTINGS: dict[str, list[dict[str, Any]]] = {
    "rd": [{"dt2": dt2} for dt2 in (0.01, 0.04, 0.15)],
    **{
        f"gdrlse{k}": [{"regularizer": R.GDRLSE(k, alpha=a)} for a in (0.005, 0.02, 0.075)]
        for k in (1, 2, 3)
    },
    "reinit": [{"regularizer": R.Reinitialization(every=n, iterations=4)} for n in (15, 6, 3)],
    "gaussian": [{"regularizer": R.Gaussian(sigma=s)} for s in (0.33, 0.4, 0.55)],
    "box": [{"regularizer": R.Box(every=n)} for n in (15, 6, 2)],
    "none": [{"regularizer": "none"}],
}


def _load(data: Path, split: str) -> list[tuple[Tensor, Tensor, np.ndarray]]:
    """The start, image and mask of each central 128 × 128 crop."""
    crop = np.s_[..., 64:192, 64:192]
    return [
        (
            torch.tensor(otsu(image, 2)[crop] * 2.0 - 1).float(),
            torch.tensor(image[crop]).float(),
            mask[crop],
        )
        for image, mask in nuclei(data, split, noisy=True)
    ]


def _score(
    samples: list[tuple[Tensor, Tensor, np.ndarray]], options: dict[str, Any], steps: int = 30
) -> float:
    layer = rd.RDLSE(rd.ChanVese(mu=0.2, lambda1=2, lambda2=2), steps, dt1=2.0, **options)
    masks = [layer(phi[None, None], image[None])[0, 0].numpy() > 0 for phi, image, _ in samples]
    return float(
        np.mean([iou(found, mask) for found, (*_, mask) in zip(masks, samples, strict=True)])
    )


def regularizers_on_nuclei(data: Path) -> list[list[Any]]:
    val, test = _load(data, "val"), _load(data, "test")
    best = [max(grid, key=lambda options: _score(val, options)) for grid in _SETTINGS.values()]
    scores = [_score(test, {}, 0), *(_score(test, options) for options in best)]
    return [["", "the start", *_SETTINGS], ["IoU", *(f"{score:.3f}" for score in scores)]]
