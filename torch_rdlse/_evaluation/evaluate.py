"""From a refiner and examples to their scores."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch

from .evaluation import DRAWN, Evaluation, finite_mean
from .examples import NO_OBJECT, Layer, Spacings, read_examples
from .metrics import Scores, Truth, scores_by_class
from .panels import panel_of

_ABSENT = Scores(math.nan, math.nan, math.nan, math.nan, 0, 0)


@torch.no_grad()
def evaluate(
    layer: Layer,
    examples: Iterable[tuple[Any, Any, Any]],
    *,
    spacing: Spacings = None,
    names: Iterable[str] | None = None,
) -> Evaluation:
    """Score predictions against their true labels, before and after a refiner.

    Each class but 0 gets its IoU, its Dice, its boundary F within 2 pixels, the 95th percentile of
    its Hausdorff distance (HD95), and its parts and holes. IoU, Dice and HD95 agree with MONAI's.

    Args:
        layer: A :class:`Refine`, which takes label maps through :func:`refine_mask`. Or any
            function from a prediction and an image to logits ``(1, K, *S)`` or labels ``(1, *S)``.
        examples: ``(prediction, image, labels)`` for each image or volume, as tensors or arrays of
            any sizes. The prediction is logits ``(1, K, *S')`` or a map of integers ``(1, *S')``.
            The image is ``(1, C, *S)``, and the labels ``(1, *S)``, with 255 for unlabelled pixels.
            A generator is read one example at a time.
        spacing: The pixel size along each axis, or a list with that of each example. HD95 is in
            its unit. The default is the layer's.
        names: One for each example, for the tables and the picture.

    Returns:
        An :class:`Evaluation`.

    Raises:
        ValueError: If an example's shapes do not go together, its labels hold a class that its
            logits lack, or no example has a pixel of a class but 0.
        TypeError: If an example is not such a triple.

    Example:
        >>> import torch_rdlse as rd
        >>> mask = (rd.disk((64, 64), radius=14) > 0)[None]
        >>> coarse = rd.disk((8, 8), radius=2)[None, None] * 4
        >>> rd.evaluate(rd.Refine(), [(coarse, mask[None].float(), mask)]).after["iou"]
        array([[100.]])
    """
    titles: list[str] = []
    rows: list[dict[int, list[Scores]]] = []
    panels: dict[tuple[float, int], np.ndarray] = {}  # by gain; only the best and worst are kept
    for index, example in enumerate(read_examples(layer, examples, spacing, names)):
        truth = Truth.of(example.labels, example.spacing)
        before, after = example.before(layer), example.after(layer)
        titles.append(example.name)
        rows.append(scores_by_class(truth, [before, after, truth.labels]))
        if not math.isnan(gain := finite_mean([b.iou - a.iou for a, b, _ in rows[-1].values()])):
            panels[gain, index] = panel_of(example, before, after)
            for key in sorted(panels)[DRAWN + 1 : -DRAWN - 1]:  # one spare, for a tie by rounding
                del panels[key]
    if not panels:
        raise ValueError(NO_OBJECT)
    classes = sorted(set().union(*rows))
    table = np.array([[row.get(k, [_ABSENT] * 3) for k in classes] for row in rows], float)
    stages = [dict(zip(Scores._fields, x, strict=True)) for x in table.transpose(2, 3, 0, 1)]
    return Evaluation(
        names=tuple(titles),
        classes=tuple(classes),
        before=stages[0],
        after=stages[1],
        truth={name: stages[2][name] for name in ("parts", "holes")},
        _panels={index: x for (_, index), x in panels.items()},
    )
