"""What a solver returns, and shows to a callback on its way."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic

from torch import Tensor

from .._arrays import Array, to_numpy


@dataclass(frozen=True)
class Segmentation(Generic[Array]):
    """The result of a solver: of tensors if the image was a tensor, and else of NumPy arrays.

    From :func:`segment_batch`, each field but ``backend`` has a leading batch axis.

    Attributes:
        mask: ``(*S)``. It is Boolean, or holds labels where there are phases, strokes or instances.
        phi: ``(*S)``, the level set in float32, positive inside. With K phases or labels of
            strokes, it is ``(K, *S)``.
        steps: The iterations that ran.
        converged: Whether the contour came to rest within ``max_steps``.
        backend: ``"fused"`` or ``"torch"``.
    """

    mask: Array
    phi: Array
    steps: int | Array
    converged: bool | Array
    backend: str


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
    return Segmentation(batch.mask[0], batch.phi[0], steps, converged, batch.backend)


def converting(callback: Callback | None, *conversions: Callable[..., Any]) -> Callback | None:
    """A callback that passes each result through these, in turn, and then to ``callback``."""
    if callback is None:
        return None

    def convert_and_call(result: Segmentation[Any]) -> object:
        for convert in conversions:
            result = convert(result)
        return callback(result)

    return convert_and_call
