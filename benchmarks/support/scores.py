"""IoU, boundary F-score and HD95, each a mean over images."""

import warnings
from collections.abc import Iterable

import numpy as np
from monai.metrics.utils import get_edge_surface_distance
from torch import Tensor

from training.module import image_iou


def _boundary(found: Tensor, truth: Tensor) -> tuple[float, float]:
    """The F-score at one pixel, and HD95, which is undefined if either mask is empty."""
    if not (found.any() and truth.any()):
        return float(found.any() == truth.any()), np.nan
    with warnings.catch_warnings(action="ignore"):
        distances = get_edge_surface_distance(found, truth, symmetric=True)[1]
    precision, recall = (float((side <= 1).float().mean()) for side in distances)
    f_score = 2 * precision * recall / max(precision + recall, 1e-12)
    return f_score, max(float(side.quantile(0.95)) for side in distances)


def mean_iou(pairs: Iterable[tuple[Tensor, Tensor]], classes: int) -> float:
    return float(np.mean([float(image_iou(labels, mask, classes)) for labels, mask in pairs]))


def scores(pairs: list[tuple[Tensor, Tensor]], classes: int) -> list[float]:
    """The three scores of (labels, mask) pairs, each ``(1, *S)``."""
    boundaries = [
        _boundary(labels[0] == k, mask[0] == k)
        for labels, mask in pairs
        for k in range(1, max(classes, 2))
    ]
    f_score, hd95 = np.nanmean(boundaries, 0)
    return [100 * mean_iou(pairs, classes), 100 * float(f_score), float(hd95)]
