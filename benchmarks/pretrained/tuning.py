"""The rivals, and the search for each one's best setting on a validation split."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from training.fields import resize

from ..support.common import cached
from ..support.rivals import dense_crf
from .predictions import Sample
from .scores import Method, counts, summary

_TUNING_IMAGES = 24


def _chances(logits: Tensor) -> Tensor:
    """Scores that can be averaged, and that ``labels_of`` reads like logits."""
    return logits.sigmoid() - 0.5 if logits.shape[1] == 1 else logits.softmax(1)


def _slice_by_slice(run: Callable[..., np.ndarray], logits: Tensor, image: Tensor) -> Tensor:
    """OpenCV's filters are 2D. ``run`` takes a guide from 0 to 255 and scores, channels last."""
    image = 255 * (image - image.min()) / (image.max() - image.min() + 1e-6)
    guides, scores = (
        x[0].movedim(0, -1).reshape(-1, *x.shape[-2:], x.shape[1]).contiguous().numpy()
        for x in (image, _chances(logits))
    )
    filtered = [run(guide, planes) for guide, planes in zip(guides, scores, strict=True)]
    return torch.from_numpy(np.stack(filtered)).view(1, *logits.shape[2:], -1).movedim(-1, 1)


def guided_filter(logits: Tensor, image: Tensor, radius: int, eps: float) -> Tensor:
    """OpenCV's, with a colour guide."""
    run = functools.partial(cv2.ximgproc.guidedFilter, radius=radius, eps=eps * 255**2)
    return _slice_by_slice(run, logits, image)


def global_smoother(logits: Tensor, image: Tensor, strength: float, colour: float) -> Tensor:
    """OpenCV's fast global smoother (Min et al., 2014)."""
    smooth = cv2.ximgproc.fastGlobalSmootherFilter

    def run(guide: np.ndarray, planes: np.ndarray) -> np.ndarray:
        groups = np.split(planes, range(4, planes.shape[2], 4), 2)  # it takes up to four planes
        return np.dstack([smooth(guide.astype("u1"), x.copy(), strength, colour) for x in groups])

    return _slice_by_slice(run, logits, image)


def pamr(logits: Tensor, image: Tensor, reach: int, iterations: int, softness: float) -> Tensor:
    """Pixel-adaptive mask refinement (Araslanov and Roth, 2020); in 3D, on six neighbours."""
    shape = image.shape[2:]
    steps = [
        step
        for step in itertools.product((-1, 0, 1), repeat=len(shape))
        if 0 < np.abs(step).sum() <= (2 if len(shape) == 2 else 1)
    ]
    offsets = [np.multiply(step, d) for d in (1, 2, 4, 8, 12, 24) if d <= reach for step in steps]

    def neighbours(field: Tensor) -> list[Tensor]:
        padded = F.pad(field, [reach] * 2 * len(shape), mode="replicate")
        boxes: list[Any] = [(..., *map(slice, reach + o, reach + o + shape)) for o in offsets]
        return [padded[box] for box in boxes]

    around = neighbours(image)
    mean = sum(around) / len(around)
    deviation = (sum((x - mean) ** 2 for x in around) / len(around)) ** 0.5
    scale = -1 / (softness * deviation + 1e-8)
    weights = torch.stack([((x - image).abs() * scale).mean(1) for x in around]).softmax(0)
    scores = _chances(logits)
    for _ in range(iterations):
        shifted, scores = neighbours(scores), torch.zeros_like(scores)
        for weight, field in zip(weights, shifted, strict=True):
            scores.addcmul_(weight, field)
    return scores


class Rival(NamedTuple):
    function: Callable[..., Tensor]
    values: Mapping[str, Sequence[Any]]  # the search starts in the middle of each

    def run(self, setting: dict[str, Any], sample: Sample) -> Tensor:
        return self.function(resize(sample.logits, sample.image), sample.image, **setting)

    def tune(self, samples: list[Sample]) -> dict[str, Any]:
        """Climb along one option at a time, until none raises IoU."""
        samples = tuning_subset(samples)

        def setting(position: tuple[int, ...]) -> dict[str, Any]:
            return {k: v[i] for (k, v), i in zip(self.values.items(), position, strict=True)}

        @functools.cache
        def iou(position: tuple[int, ...]) -> float:
            rows = [counts(self.run(setting(position), x), x, boundary=False) for x in samples]
            return float(summary(np.stack(rows))[0])

        sizes = [len(values) for values in self.values.values()]
        best, before = tuple(size // 2 for size in sizes), None
        while best != before:
            before = best
            for axis, move in itertools.product(range(len(sizes)), (-1, 1)):
                while 0 <= best[axis] + move < sizes[axis]:
                    trial = (*best[:axis], best[axis] + move, *best[axis + 1 :])
                    if iou(trial) <= iou(best) + 0.02:
                        break
                    best = trial
        return setting(best)


def tuned(
    rivals: dict[str, Rival], validation: Callable[[], list[Sample]], store: Path
) -> dict[str, Method]:
    """Each rival at its best setting, which is kept in the case's folder ``store``."""

    def best(name: str) -> dict[str, Any]:
        stride = 3 if store.name.startswith("davis") else 1  # the frames of a video are alike
        return cached(
            store / f"{name} setting.pt", lambda: rivals[name].tune(validation()[::stride])
        )

    return {name: functools.partial(rival.run, best(name)) for name, rival in rivals.items()}


def tuning_subset(samples: list[Sample]) -> list[Sample]:
    """Evenly spread images of a validation split."""
    picks = np.linspace(0, len(samples) - 1, min(len(samples), _TUNING_IMAGES))
    return [samples[round(index)] for index in picks]


RIVALS = {
    "DenseCRF": Rival(
        dense_crf,
        {
            "weight": (0.5, 1, 2, 5, 10, 20, 40),
            "reach": (1, 2, 5, 12, 30, 80, 200),
            "colour": (3, 6, 13, 25, 50),
        },
    ),
    "guided filter": Rival(
        guided_filter,
        {"radius": (1, 2, 4, 7, 10, 16, 24, 36, 54), "eps": (1e-5, 1e-4, 1e-3, 0.01, 0.1, 1)},
    ),
    "global smoother": Rival(
        global_smoother,
        {"strength": (1, 3, 10, 30, 100, 300, 1e3, 3e3, 1e4), "colour": (1, 2, 4, 8, 16, 32, 64)},
    ),
    "PAMR": Rival(
        pamr,
        {
            "reach": (1, 2, 4, 8, 12, 24),
            "iterations": (1, 3, 10, 20, 40),
            "softness": (0.01, 0.03, 0.1, 0.3, 1),
        },
    ),
}
