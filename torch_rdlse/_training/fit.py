"""Cross-validation: a copy is tuned for each fold, scored on what it left out, and averaged in."""

import copy
import math
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.random import Generator

from .. import _checks
from .._evaluation.evaluation import interval_of
from .._evaluation.examples import NO_OBJECT, UNLABELLED, Example, Spacings, read_examples
from .._evaluation.metrics import mean_iou
from .._labels import label_values
from .._refiner.layer import Refine
from .constants import FIT
from .crops import Batch, batches_of
from .tuning import tuned_weights


def fit(
    layer: Refine,
    examples: Iterable[tuple[Any, Any, Any]],
    *,
    spacing: Spacings = None,
    seed: int = 0,
    progress: bool = True,
) -> Refine:
    """Fine-tune a copy of a pretrained refiner on your own predictions and their true labels.

    Five examples are enough, and one can do. They are dealt into three folds. For each, a copy is
    tuned on crops of the others and scored on that one. If the copies gain over the layer as it
    was, the result is their mean; if not, it keeps the layer's weights, with a warning.

    Args:
        layer: From :meth:`Refine.pretrained`. It is not changed. The work is done on its device.
        examples: As for :func:`evaluate`. The predictions are either all logits or all label maps.
            Take them from images that the network was not trained on.
        spacing: As for :func:`evaluate`. Only the ratios matter.
        seed: Of the folds and the crops.
        progress: Show a bar, and in the end the estimate.

    Returns:
        A :class:`Refine` with the layer's options. Its ``estimated_gain`` is the tuning's, in
        points of IoU on the examples that were left out. One that was tuned on label maps is for
        ``refine_mask(labels, image, layer=tuned)``.

    Raises:
        ValueError: As :func:`evaluate` does, before any training; also if logits and label maps are
            mixed, or if fewer than two folds have an outline to learn from.
        TypeError: If the layer is not a pretrained one.
    """
    from tqdm.auto import tqdm

    if not isinstance(layer, Refine) or "cascade" not in layer._modules:
        raise TypeError(
            "layer must come from Refine.pretrained(); train any other in your own loop."
        )
    _checks.count("seed", seed)
    random = np.random.default_rng(seed)
    with torch.inference_mode(False), torch.no_grad():
        checked = _checked(list(read_examples(layer, examples, spacing)))
        start: Any = copy.deepcopy(layer)
        if checked[0].is_label_map:
            start.cascade.set_reach(_reach(checked[: FIT.folds * FIT.held_out], layer))
        updates = round(min(FIT.updates * max(len(checked) / FIT.few, 1) ** 0.5, FIT.max_updates))
        folds = _folds(checked, start, updates, random)
        states, scores = [], []
        with tqdm(total=len(folds) * updates, unit="update", disable=not progress) as bar:
            for held_out, batches in folds:
                with torch.enable_grad():
                    states.append(tuned_weights(start, batches, bar.update))
                tuned = copy.deepcopy(start)
                tuned.load_state_dict(states[-1])
                scores += [_ious(x, layer, tuned) for x in held_out]
        start.load_state_dict({k: torch.stack([x[k] for x in states]).mean(0) for k in states[0]})
        return _the_better(copy.deepcopy(layer), start, np.array(scores), progress)


def _has_object(example: Example) -> bool:
    return bool(np.setdiff1d(label_values(example.labels), [0, UNLABELLED]).size)


def _checked(examples: list[Example]) -> list[Example]:
    if not any(map(_has_object, examples)):
        raise ValueError(NO_OBJECT)
    if len({x.is_label_map for x in examples}) > 1:
        raise ValueError("Some predictions are logits and some label maps; fit a layer for each.")
    return examples


def _reach(examples: list[Example], layer: Refine) -> float:
    """How far from the label maps' outlines most of their wrong pixels lie."""
    from scipy.ndimage import distance_transform_edt
    from skimage.segmentation import find_boundaries

    depths = [np.zeros(1)]
    for example in examples:
        found, true = example.before(layer), example.labels
        spacing = _checks.relative_spacing(example.spacing, true.ndim)
        if (outlines := find_boundaries(found.astype(np.int64))).any():
            wrong = (found != true) & (true != UNLABELLED)
            depths.append(distance_transform_edt(~outlines, spacing)[wrong] + 1)
    return float(np.clip(np.quantile(np.concatenate(depths), FIT.reach_quantile), *FIT.reaches))


def _halves(example: Example) -> list[Example]:
    """Each has half of the objects' pixels, and the other half unlabelled."""
    labels = example.labels
    places = np.nonzero((labels > 0) & (labels != UNLABELLED))
    axis = int(np.argmax([x.std() for x in places]))
    first = np.indices(labels.shape, sparse=True)[axis] < np.median(places[axis])
    return [example._replace(labels=np.where(x, labels, UNLABELLED)) for x in (first, ~first)]


def _folds(
    examples: list[Example], layer: Refine, updates: int, random: Generator
) -> list[tuple[list[Example], list[Batch]]]:
    """For each, the examples that it is scored on, and the batches of its updates."""
    examples = [examples[k] for k in random.permutation(len(examples))]
    examples.sort(key=_has_object, reverse=True)
    if len(examples) == 1 or not _has_object(examples[1]):
        examples[:1] = _halves(examples[0])
    examples = examples[: 2 * updates]
    count = min(FIT.folds, sum(map(_has_object, examples)))
    each = math.ceil(updates / (len(examples) - math.ceil(len(examples) / max(count, 2))))
    crops = [batches_of(x, layer, each, random) for x in examples]
    folds = []
    for fold in range(count):
        batches = [x for k, some in enumerate(crops) if k % count != fold for x in some]
        if batches:
            order = np.resize(random.permutation(len(batches)), updates)
            held_out = [x for x in examples[fold::count] if _has_object(x)][: FIT.held_out]
            folds.append((held_out, [batches[k] for k in order]))
    if len(folds) < 2:
        raise ValueError(
            "Too few predictions have an outline or a mistake among their labelled pixels. A "
            "refiner moves outlines, and cannot find a missed object; give more examples."
        )
    return folds


def _ious(example: Example, given: Refine, tuned: Refine) -> list[float]:
    found = example.before(given), example.after(given), example.after(tuned)
    return [mean_iou(example.labels, x) for x in found]


def _the_better(given: Any, tuned: Any, scores: np.ndarray, progress: bool) -> Refine:
    """``scores`` has a row of :func:`_ious` for each example that was left out."""
    gains, (alone, untuned, after) = scores[:, 2] - scores[:, 1], scores.mean(0)
    gain, (low, high) = float(gains.mean()), interval_of(gains)
    estimate = (
        f"On examples that were left out, IoU is {alone:.1f} alone, {untuned:.1f} refined and "
        f"{after:.1f} tuned: {gain:+.1f} points, with a 95% interval of {low:+.1f} to {high:+.1f}."
    )
    result = tuned if gain > 0 else given
    result.estimated_gain = gain
    if result is given:
        warnings.warn(f"Tuning does not help, so the weights stay. {estimate}", stacklevel=3)
    elif after < alone:
        warnings.warn(f"The predictions are better left alone. {estimate}", stacklevel=3)
    elif progress:
        print(estimate, file=sys.stderr)
    return result  # type: ignore[no-any-return]
