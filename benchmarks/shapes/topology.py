"""Whether labels have a declared shape, by scikit-image alone."""

from typing import Any

import numpy as np
from skimage import measure


def _own(value: Any, label: int) -> Any:
    return value.get(label) if isinstance(value, dict) else value


def has_shape(
    labels: np.ndarray,
    *,
    parts: Any = None,
    holes: Any = None,
    smallest: Any = 0,
    encloses: dict[int, int] | None = None,
) -> bool:
    labels, encloses = np.pad(labels, 1).astype(int), encloses or {}
    for label in {*np.unique(labels).tolist(), *encloses} - {0}:
        mask = labels == label
        inside, count = measure.label(mask, connectivity=mask.ndim, return_num=True)
        outside, around = measure.label(~mask, connectivity=1, return_num=True)
        euler = measure.euler_number(mask, connectivity=mask.ndim)
        found = count - euler + 2 * (around - 1) * (mask.ndim == 3)
        if (enclosed := outside[labels == encloses.get(label, -1)]).size:
            if count != 1 or len(set(enclosed)) > 1 or enclosed[0] == outside.flat[0]:
                return False
            found -= 1
        sizes = [*np.bincount(inside.ravel())[1:], *np.bincount(outside.ravel())[2:]]
        limits = (count, _own(parts, label)), (found, _own(holes, label))
        if any(most is not None and number > most for number, most in limits):
            return False
        if min(sizes, default=np.inf) < (_own(smallest, label) or 0):
            return False
    return True
