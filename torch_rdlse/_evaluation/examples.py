"""Predictions with their images and true labels, checked; and their labels around a refiner."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .. import _checks
from .._arrays import as_tensor, to_numpy
from .._labels import enlarged, label_values
from .._margins import labels_of
from .._refiner.grids import Grid
from .._refiner.layer import Refine
from .._refiner.logits import Logits
from .._refiner.masks.refine import refine_mask
from .._runtime.mode import mode_of

UNLABELLED = 255
NO_OBJECT = (
    f"No example has a labelled pixel of any class but 0. {UNLABELLED} marks unlabelled pixels, so "
    f"for masks of 0 and {UNLABELLED}, pass mask > 0."
)

Layer = Callable[[Tensor, Tensor], Any]
Spacings = _checks.Spacing | Sequence[_checks.Spacing]


class Example(NamedTuple):
    name: str
    prediction: Tensor  # (1, K, *s) logits, or a (1, *s) label map
    image: Tensor  # (1, C, *S)
    labels: np.ndarray  # (*S)
    spacing: tuple[float, ...]

    @property
    def is_label_map(self) -> bool:
        return not self.prediction.is_floating_point()

    @property
    def has_object(self) -> bool:
        return bool(np.setdiff1d(label_values(self.labels), [0, UNLABELLED]).size)

    def scores(self, layer: Layer) -> Tensor:
        """The logits on the image's grid, as the layer enlarges them."""
        logits = self.prediction
        like = logits.new_zeros((), dtype=torch.float32).expand(1, 1, *self.labels.shape)
        grid = Grid(like, mode_of(logits), getattr(layer, "align_corners", False))
        return Logits(logits, grid).scores()

    def before(self, layer: Layer) -> np.ndarray:
        """The prediction's own labels."""
        if self.is_label_map:
            return enlarged(to_numpy(self.prediction[0]), self.labels.shape)
        return to_numpy(labels_of(self.scores(layer))[0, 0])

    def after(self, layer: Layer) -> np.ndarray:
        """The refined labels."""
        prediction, image = (x.to(device_of(layer, x)) for x in (self.prediction, self.image))
        if isinstance(layer, Refine) and self.is_label_map:
            options: Any = {"spacing": self.spacing, "layer": layer, "backend": layer.backend}
            return to_numpy(refine_mask(prediction[0], image[0], channel_axis=0, **options).mask)
        if isinstance(layer, Refine):
            layer = copy.copy(layer)
            layer.spacing = self.spacing
        result = as_tensor("The layer's result", layer(prediction, image))
        found = labels_of(result)[:, 0] if result.is_floating_point() else result
        if found.shape != (1, *self.labels.shape):
            raise ValueError(
                f"The layer gave shape {tuple(result.shape)} for {self.name}; it must give logits "
                f"(1, K, *S) or labels (1, *S), with S = {self.labels.shape}."
            )
        return to_numpy(found[0])


def device_of(layer: Layer, otherwise: Tensor) -> torch.device:
    tensors = [*layer.parameters(), *layer.buffers()] if isinstance(layer, nn.Module) else []
    return [*tensors, otherwise][0].device


def read_examples(
    layer: Layer,
    examples: Iterable[Any],
    spacing: Spacings,
    names: Iterable[str] | None = None,
    *,
    predicted: bool = True,
) -> Iterator[Example]:
    """One at a time, so that a generator's need not all be in memory.

    Those that are not ``predicted`` are pairs, and get an empty prediction.
    """
    parts = ("prediction",) * predicted + ("image", "labels")
    if not callable(layer):
        raise TypeError(f"layer must be a refiner, or a function; got {type(layer).__name__}.")
    if getattr(layer, "multilabel", False):
        raise ValueError("The labels of an example compete; pass a layer without multilabel.")
    spacing = getattr(layer, "spacing", None) if spacing is None else spacing
    for_each = isinstance(spacing, Sequence) and any(x is None or np.ndim(x) for x in spacing)
    spacings: Any = iter(spacing) if for_each else None  # type: ignore[arg-type]
    titles, count = None if names is None else iter(names), 0
    for count, given in enumerate(examples, 1):
        name = f"example {count - 1}" if titles is None else str(_next("names", titles))
        own = spacing if spacings is None else _next("spacing", spacings)
        try:
            example = _checked(name, given, parts, own)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: {error}") from error
        yield example
    if count == 0:
        raise ValueError(f"There are no examples; give a list of ({', '.join(parts)}).")


def _next(name: str, values: Iterator[Any]) -> Any:
    for value in values:
        return value
    raise ValueError(f"{name} is shorter than examples; give an entry for each.")


def _checked(name: str, given: Any, parts: tuple[str, ...], spacing: Any) -> Example:
    if not isinstance(given, tuple | list) or len(given) != len(parts):
        raise TypeError(f"it must be ({', '.join(parts)}). Put even a single one in a list.")
    *predictions, image, labels = map(as_tensor, parts, given)
    _checks.batch("image", image)
    if len(image) != 1:
        raise ValueError(f"its image is a batch of {len(image)}; make each an example of its own.")
    shape = image.shape[2:]
    if labels.shape not in ((1, *shape), (1, 1, *shape)):
        raise ValueError(f"labels has shape {tuple(labels.shape)}; it must be {(1, *shape)}.")
    values = to_numpy(labels).reshape(shape)
    if values.min() < 0 or (values.dtype.kind == "f" and (values % 1 != 0).any()):
        raise ValueError(f"labels must be whole numbers from 0, with {UNLABELLED} for unlabelled.")
    values = values.astype(np.min_scalar_type(int(values.max())), copy=False)
    prediction = predictions[0] if predictions else torch.empty(0)
    if predictions and prediction.is_floating_point():
        _check_logits(prediction, image, values)
    elif predictions:
        prediction = _label_map(prediction, shape)
    return Example(name, prediction, image, values, _checks.spacing(spacing, len(shape)))


def _check_logits(logits: Tensor, image: Tensor, labels: np.ndarray) -> None:
    if logits.ndim != image.ndim:
        raise ValueError(
            f"the prediction is {logits.dtype} of shape {tuple(logits.shape)}. Logits need the "
            f"image's {image.ndim} axes, and a label map must be of integers."
        )
    Grid(image.to(logits.device), mode_of(logits)).check("logits", logits)
    if logits.isnan().any() or logits.isposinf().any():
        raise ValueError("the logits hold NaN or +inf; replace them, for example with nan_to_num.")
    classes, found = max(logits.shape[1], 2), label_values(labels)
    if len(unknown := found[(found >= classes) & (found != UNLABELLED)]):
        raise ValueError(
            f"labels has the class {unknown[0]}, and the logits know only 0 to {classes - 1}. "
            f"Give it one of those, or {UNLABELLED} for unlabelled."
        )


def _label_map(labels: Tensor, shape: torch.Size) -> Tensor:
    labels = labels[:, 0] if labels.shape[1:2] == (1,) and labels.ndim > 1 + len(shape) else labels
    fits = labels.ndim == 1 + len(shape) and len(labels) == 1
    if not fits or any(a > b for a, b in zip(labels.shape[1:], shape, strict=True)):
        raise ValueError(
            f"the predicted labels have shape {tuple(labels.shape)}; that must be {(1, *shape)}, "
            "or coarser. Logits must be floats."
        )
    values = to_numpy(labels)
    if values.min() < 0 or (values == UNLABELLED).any():
        raise ValueError(
            f"the predicted labels must be classes from 0, and {UNLABELLED} is none. For a mask of "
            f"0 and {UNLABELLED}, pass mask > 0."
        )
    return labels
