"""Cross-validation: a copy is tuned for each fold, scored on what it left out, and averaged in."""

import copy
import math
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .. import _checks
from .._evaluation.evaluation import interval_of
from .._evaluation.examples import UNLABELLED, Example, device_of
from .._evaluation.metrics import mean_iou
from .._refiner.layer import Refine
from .constants import FIT
from .crops import Batch, batches_of
from .loss import refinement_loss
from .schedule import default_updates, minimise


def tuned_refiner(
    layer: Refine, examples: list[Example], updates: int | None, random: Generator, progress: bool
) -> Refine:
    from tqdm.auto import tqdm

    if len({x.is_label_map for x in examples}) > 1:
        raise ValueError("Some predictions are logits and some label maps; fit a layer for each.")
    start: Any = copy.deepcopy(layer)
    if examples[0].is_label_map:
        start.cascade.set_reach(_reach(examples[: FIT.folds * FIT.held_out], layer))
    updates = updates or default_updates(FIT.updates, len(examples))
    folds, states, scores = _folds(examples, start, updates, random), [], []
    with tqdm(total=len(folds) * updates, unit="update", disable=not progress) as bar:
        for held_out, batches in folds:
            states.append(_tuned_weights(start, batches, bar.update))
            tuned = copy.deepcopy(start)
            tuned.load_state_dict(states[-1])
            scores += [_ious(x, layer, tuned) for x in held_out]
    start.load_state_dict({k: torch.stack([x[k] for x in states]).mean(0) for k in states[0]})
    return _the_better(copy.deepcopy(layer), start, np.array(scores), progress)


def _tuned_weights(
    layer: Refine, batches: list[Batch], on_update: Callable[[], object]
) -> dict[str, Tensor]:
    """The ``state_dict`` of a copy of the layer, after an update for each batch."""
    own: Any = copy.deepcopy(layer).requires_grad_()
    own.cascade.detach_features, own.cascade.orients, own.keep_topology = True, False, False
    own.caution = 0.0  # it hides small changes from the loss, and wrong ones then pile up

    def loss(update: int) -> Tensor:
        batch = batches[update]
        scores, images, labels, own.spacing = batch.to(device_of(own, batch.scores))
        unit = own._unit(scores)
        return refinement_loss(own(scores, images) / unit, scores / unit, labels)

    minimise(own, loss, len(batches), FIT.rate, on_update)
    return own.state_dict()  # type: ignore[no-any-return]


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
    examples.sort(key=lambda x: x.has_object, reverse=True)
    if len(examples) == 1 or not examples[1].has_object:
        examples[:1] = _halves(examples[0])
    examples = examples[: 2 * updates]
    count = min(FIT.folds, sum(x.has_object for x in examples))
    each = math.ceil(updates / (len(examples) - math.ceil(len(examples) / max(count, 2))))
    crops = [batches_of(x, layer, each, random) for x in examples]
    folds = []
    for fold in range(count):
        batches = [x for k, some in enumerate(crops) if k % count != fold for x in some]
        if batches:
            order = np.resize(random.permutation(len(batches)), updates)
            held_out = [x for x in examples[fold::count] if x.has_object][: FIT.held_out]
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
