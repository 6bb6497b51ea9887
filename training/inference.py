"""A trained model on images of any size."""

import itertools
from collections.abc import Callable

import torch.nn.functional as F
from torch import Tensor

_STRIDE, _SMALLEST = 8, 16  # pixels
_TILE, _MARGIN = {2: 1024, 3: 128}, {2: 128, 3: 32}


def padded(model: Callable[[Tensor], Tensor], image: Tensor) -> Tensor:
    """Logits for an image that is padded to a multiple of the stride, so that the grids line up."""
    spare = [max(-size % _STRIDE, _SMALLEST - size) for size in image.shape[2:]]
    pads = [pad for after in reversed(spare) for pad in (0, after)]
    logits = model(F.pad(image, pads, mode="replicate") if any(spare) else image)
    return logits[:, :, *map(slice, image.shape[2:])]


def tiled(model: Callable[[Tensor], Tensor], image: Tensor, classes: int) -> Tensor:
    """Logits for a standardised image, from overlapping tiles where it is large."""
    shape = image.shape[2:]
    tile, margin = _TILE[len(shape)], _MARGIN[len(shape)]
    logits = image.new_empty(len(image), classes, *shape)
    parts = [
        [(0, size)] if size <= tile + 2 * margin else [(x, x + tile) for x in range(0, size, tile)]
        for size in shape
    ]
    for box in itertools.product(*parts):
        outer = [slice(max(first - margin, 0), last + margin) for first, last in box]
        inner = [slice(a - at.start, b - at.start) for (a, b), at in zip(box, outer, strict=True)]
        found = padded(model, image[:, :, *outer])
        logits[:, :, *itertools.starmap(slice, box)] = found[:, :, *inner]
    return logits
