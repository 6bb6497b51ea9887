"""One entry for all that can be fitted."""

from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
import torch

from .. import _checks
from .._evaluation.examples import NO_OBJECT, Spacings, read_examples
from .._few_shot.model import FewShotSegmenter
from .._refiner.head import LevelSetHead
from .._refiner.layer import Refine
from .few_shot import fitted_segmenter
from .head import trained_head
from .refiner import tuned_refiner

Fitted = TypeVar("Fitted", Refine, LevelSetHead, FewShotSegmenter)


def fit(
    layer: Fitted,
    examples: Iterable[tuple[Any, ...]],
    *,
    spacing: Spacings = None,
    updates: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Fitted:
    """Train a copy of a refiner, a head or a whole model on a few examples of your own.

    Five examples are enough, and one can do. For a pretrained refiner, they are dealt into three
    folds. For each, a copy is tuned on crops of the others and scored on that one. If the copies
    gain over the layer as it was, the result is their mean; if not, it keeps the layer's weights,
    with a warning. The other two are trained on all examples, so score them on further ones.

    Args:
        layer: From :meth:`Refine.pretrained`; or a :class:`LevelSetHead`, or a
            :class:`FewShotSegmenter`. It is not changed. The work is done on its device.
        examples: As for :func:`evaluate`. Take the predictions from images that the network was
            not trained on. They are all logits, or for a refiner all label maps. A
            :class:`FewShotSegmenter` takes ``(image, labels)``, with no prediction.
        spacing: As for :func:`evaluate`. Only the ratios matter.
        updates: Of the optimiser; for a refiner, in each fold. The default grows with the root of
            the number of examples.
        seed: Of the folds and the crops.
        progress: Show a bar, and for a refiner the estimate in the end.

    Returns:
        The trained copy. A refiner's ``estimated_gain`` is the tuning's, in points of IoU on the
        examples that were left out. One that was tuned on label maps is for
        ``refine_mask(labels, image, layer=tuned)``.

    Raises:
        ValueError: As :func:`evaluate` does, before any training; also if the examples are not all
            of the layer's kind, or have too few outlines or classes to learn from.
        TypeError: If the layer is none of the three.
    """
    train: Any
    if isinstance(layer, FewShotSegmenter | LevelSetHead):
        train = trained_head if isinstance(layer, LevelSetHead) else fitted_segmenter
    elif isinstance(layer, Refine) and "cascade" in layer._modules:
        train = tuned_refiner
    else:
        raise TypeError(
            "layer must come from Refine.pretrained(), or be a LevelSetHead or a FewShotSegmenter; "
            "train any other in your own loop."
        )
    _checks.count("seed", seed)
    if updates is not None:
        _checks.count("updates", updates, minimum=1)
    with torch.inference_mode(False), torch.no_grad():
        checked = list(
            read_examples(layer, examples, spacing, predicted=train is not fitted_segmenter)
        )
        if not any(x.has_object for x in checked):
            raise ValueError(NO_OBJECT)
        return train(layer, checked, updates, np.random.default_rng(seed), progress)  # type: ignore[no-any-return]
