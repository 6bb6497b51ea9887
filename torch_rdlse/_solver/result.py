"""Converting what a solver returns, and shows to a callback on its way."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from .._arrays import to_numpy
from .._shapes.segmentation import Segmentation

Callback = Callable[[Segmentation[Any]], object]


def like(image: object, result: Segmentation[Any]) -> Segmentation[Any]:
    """A result of tensors in NumPy, unless the image is a tensor."""
    if isinstance(image, Tensor):
        return result
    arrays: Any = {k: to_numpy(x) for k, x in vars(result).items() if isinstance(x, Tensor)}
    return replace(result, **arrays)


def only_sample(batch: Segmentation[Any]) -> Segmentation[Any]:
    """A batch of one, without its batch axis."""
    steps, converged = int(batch.steps), bool(batch.converged)
    notice = batch.notice and batch.notice[0]
    return Segmentation(batch.mask[0], batch.phi[0], steps, converged, batch.backend, notice=notice)


def converting(callback: Callback | None, *conversions: Callable[..., Any]) -> Callback | None:
    """A callback that passes each result through these, in turn, and then to ``callback``."""
    if callback is None:
        return None

    def convert_and_call(result: Segmentation[Any]) -> object:
        for convert in conversions:
            result = convert(result)
        return callback(result)

    return convert_and_call
