"""A whole model from masks alone: first the probe, then the head on logits that it had not seen."""

import copy
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from torch import Tensor

from .. import _checks
from .._evaluation.examples import UNLABELLED, Example
from .._few_shot.constants import MODEL
from .._few_shot.model import FewShotSegmenter
from .._labels import changes, label_values
from .constants import PROBE
from .crops import channels_of
from .head import trained_head
from .probe import class_shares, probe_weights


class _Patches(NamedTuple):
    """Of one image or volume, on the host. Each is ``(slices, channels, h, w)``."""

    features: Tensor
    shares: Tensor
    folds: Tensor


def fitted_segmenter(
    model: FewShotSegmenter,
    examples: list[Example],
    updates: int | None,
    random: Generator,
    progress: bool,
) -> FewShotSegmenter:
    own, examples = with_probe(model, examples, random, progress)
    own.head = trained_head(own.head, examples, updates, random, progress)
    return own.eval()


def with_probe(
    model: FewShotSegmenter, examples: list[Example], random: Generator, progress: bool
) -> tuple[FewShotSegmenter, list[Example]]:
    """A copy with a fitted probe and a new head, and the examples with logits to train that on."""
    from tqdm.auto import tqdm

    examples = [x for x in examples if (x.labels != UNLABELLED).any()]
    own, values = copy.deepcopy(model), _values(examples)
    examples = [x._replace(labels=channels_of(x.labels, values)) for x in examples]
    own.values, own._colours, own._named = values.tolist(), None, {}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(random.integers(2**31)))
        own._build(**_settings(examples, len(values), own.backbone.patch))
    device = own.probe.weight.device
    examples = [x._replace(image=own._checked(x.image.to(device)).cpu()) for x in examples]

    slices = sum(len(own._slices(x.image)) for x in examples)
    mirrors = (False, True) if slices <= PROBE.mirrored else (False,)
    folds = _folds(examples, len(values))
    views = [(*pair, mirror) for mirror in mirrors for pair in zip(examples, folds, strict=True)]
    patches = [_patches(own, *view) for view in tqdm(views, unit="image", disable=not progress)]
    features, shares, sample_folds = (x.to(device) for x in _sample(patches, random))
    weight, bias = probe_weights(features, shares)
    own.probe.load_state_dict({"weight": weight, "bias": bias})

    # A head that met only the logits of images that the probe knows would trust them too much.
    probes = [(weight, bias)] * PROBE.folds
    for fold in range(PROBE.folds):
        if (others := sample_folds[:, 0] != fold).any() and not others.all():
            probes[fold] = probe_weights(features[others], shares[others])
    return own, [
        x._replace(prediction=own._logits(_held_out(seen, probes), x.image.shape[2:]))
        for x, seen in zip(examples, patches, strict=False)
    ]


def _values(examples: list[Example]) -> np.ndarray:
    found = np.unique(np.concatenate([label_values(x.labels) for x in examples]))
    values = found[found != UNLABELLED].astype(np.int64)
    if not 2 <= len(values) <= PROBE.max_classes:
        raise ValueError(
            f"The masks have {len(values)} labels, and a model takes 2 to {PROBE.max_classes}. "
            "Label some background too, and give all objects of a kind one value."
        )
    return values


def _settings(examples: list[Example], count: int, patch: int) -> dict[str, Any]:
    first = examples[0]
    for x in examples:
        channels = {first.image.shape[1], x.image.shape[1]}
        if x.labels.ndim != first.labels.ndim or (len(channels) > 1 and channels != {1, 3}):
            raise ValueError(
                f"{first.name} and {x.name} differ in their channels or axes; fit a model for each."
            )
    ndim = first.labels.ndim
    spacings = [_checks.relative_spacing(x.spacing, ndim) for x in examples]
    spacing = list(_checks.relative_spacing(np.median(spacings, 0).tolist(), ndim))
    axis = int(np.argmax(spacing)) if ndim == 3 else None
    stacks = [x.labels[None] if axis is None else np.moveaxis(x.labels, axis, 0) for x in examples]
    return {
        "in_channels": max(x.image.shape[1] for x in examples),
        "classes": 1 if count == 2 else count,
        "spacing": spacing,
        "zoom": _zoom(stacks, count, patch),
        "axis": axis,
    }


def _zoom(stacks: list[np.ndarray], count: int, patch: int) -> float:
    """A small image is enlarged. A large one is shrunk, as far as its thinnest class allows."""
    areas, outlines = np.zeros(count), np.zeros(count)
    for labels in stacks:
        areas += np.bincount(labels.ravel(), minlength=count)[:count]
        for axis in (1, 2):
            before, edges = (slice(None),) * axis, changes(labels, axis)
            for end in (slice(-1), slice(1, None)):
                outlines += np.bincount(labels[*before, end][edges], minlength=count)[:count]
    thinnest = (2 * areas / outlines.clip(1)).min()
    side = math.sqrt(np.median([x[0].size for x in stacks]))
    zoom = max(PROBE.patches * patch / side, min(PROBE.thickness * patch / thinnest, 1))
    return float(min(zoom, patch / MODEL.cells))


def _folds(examples: list[Example], count: int) -> list[int | None]:
    """That of each example; or None, if a class would then lie in one fold alone."""
    folds = [k % PROBE.folds for k in range(len(examples))]
    pairs = {
        (int(k), fold)
        for x, fold in zip(examples, folds, strict=True)
        for k in label_values(x.labels)
    }
    is_spread = all(sum(own == k for own, _ in pairs) > 1 for k in range(count))
    return [fold if is_spread else None for fold in folds]


def _patches(model: FewShotSegmenter, example: Example, fold: int | None, mirror: bool) -> _Patches:
    """With no ``fold``, blocks of patches take turns."""
    image = example.image.to(model.probe.weight.device)
    axis = -2 if model._axis == 2 else -1  # the last of a slice
    features = model._patches(image.flip(axis) if mirror else image, lambda x: x.half().cpu())
    features = features.flip(-1) if mirror else features
    labels = model._slices(torch.tensor(example.labels)[None, None])
    shares = class_shares(labels, len(model.values), features.shape[2:])
    rows, columns = (torch.arange(size) // PROBE.block for size in features.shape[2:])
    blocks = (rows[:, None] + 2 * columns) % PROBE.folds
    folds = blocks if fold is None else torch.full_like(blocks, fold)
    return _Patches(features, shares, folds.expand(len(features), 1, -1, -1))


def _sample(patches: list[_Patches], random: Generator) -> Iterator[Tensor]:
    """``(N, channels)`` of each field, for some of the labelled patches."""
    drawn = [np.flatnonzero(x.shares.any(1).numpy()) for x in patches]
    share = min(PROBE.samples / sum(map(len, drawn)), 1)
    drawn = [random.choice(x, math.ceil(share * len(x)), replace=False) for x in drawn]
    for fields in zip(*patches, strict=True):
        picked = [
            field.movedim(1, -1)[np.unravel_index(places, field[:, 0].shape)]
            for field, places in zip(fields, drawn, strict=True)
        ]
        yield torch.cat(picked).float()


def _held_out(patches: _Patches, probes: list[tuple[Tensor, Tensor]]) -> Tensor:
    """The outputs for each patch of the probe that did not learn from it."""
    outputs = []
    for features, folds in zip(patches.features.split(1), patches.folds.split(1), strict=True):
        features = features.to(probes[0][0])
        own = [F.conv2d(features, *probes[k]).cpu() * (folds == k) for k in folds.unique()]
        outputs.append(torch.stack(own).sum(0))
    return torch.cat(outputs)
