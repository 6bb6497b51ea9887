"""Logits, or a mask with its φ, as one plane of scores for each class; and back."""

from typing import Any, NamedTuple

import numpy as np

from ..._labels import label_values
from .constants import PRIOR


def _winners(planes: np.ndarray) -> np.ndarray:
    """As ``argmax``, which is slow along the first axis."""
    best, labels = planes[0], np.zeros(planes.shape[1:], np.min_scalar_type(len(planes)))
    for label in range(1, len(planes)):
        labels = np.maximum(labels, (planes[label] > best) * labels.dtype.type(label))
        best = np.maximum(best, planes[label]) if label + 1 < len(planes) else best
    return labels


class Scores(NamedTuple):
    planes: np.ndarray  # (K, *S) in float32; the first is the background's. Or a map's one φ.
    labels: np.ndarray  # the plane of each pixel
    names: list[Any]  # the class of each plane
    sources: list[int] | None = None  # the plane of each of φ's, if it has several; or −1

    @staticmethod
    def of_logits(logits: np.ndarray, lowest: float) -> "Scores":
        if logits.size and not logits.max() < np.inf:
            raise ValueError("logits has NaN or +inf; look for a diverged network.")
        planes = np.concatenate([np.zeros_like(logits), logits]) if len(logits) == 1 else logits
        labels, forbids = _winners(planes), logits.size and logits.min() <= lowest
        planes = np.where(planes <= lowest, -np.inf, planes) if forbids else planes
        return Scores(planes.astype(np.float32, copy=False), labels, list(range(len(planes))))

    @staticmethod
    def of_result(mask: np.ndarray, phi: np.ndarray, named: list[int]) -> "Scores":
        """Classes that are ``named`` get a plane, even if they are absent."""
        present = label_values(mask).astype(int if mask.dtype == bool else mask.dtype).tolist()
        if mask.dtype == bool and (stray := set(named) - {1}):
            raise ValueError(f"The declaration names class {min(stray)}, and a mask has only 1.")
        names = list(dict.fromkeys([0, *present, *named]))
        order = np.array(names, _wide(mask)).argsort()
        labels = order[np.searchsorted(np.array(names, _wide(mask))[order], mask)]
        if phi.ndim == mask.ndim:
            return Scores(phi, labels, names)
        # Each of φ's planes is that of the label where it wins, and the first else the background.
        sources = np.array([0, *[-1] * (len(phi) - 1)])
        sources[_winners(phi)[labels > 0]] = labels[labels > 0]
        planes = np.full((len(names), *mask.shape), phi.min() - 1, np.float32)
        planes[sources[sources >= 0]] = phi[sources >= 0]
        return Scores(planes, labels, names, sources.tolist())

    def as_result(self, labels: np.ndarray, mask: np.ndarray, phi: np.ndarray) -> tuple[Any, ...]:
        """The mask and the φ in which the pixels that changed lie barely on their new side."""
        changed, phi = labels != self.labels, phi.copy()
        new, barely = labels[changed], np.float32(PRIOR.barely)
        if self.sources is None:
            phi[changed] = np.where(new > 0, barely, -barely)
        else:
            wins = np.array(self.sources)[:, None] == new
            phi[:, changed] = np.where(wins, barely, np.minimum(phi[:, changed], -barely))
        return np.array(self.names, _wide(mask))[labels].astype(mask.dtype), phi


def _wide(mask: np.ndarray) -> Any:
    """A type for its labels, and for those that are declared."""
    return mask.dtype if mask.dtype.kind == "f" or mask.dtype == np.uint64 else np.int64
