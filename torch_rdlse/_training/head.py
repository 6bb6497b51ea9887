"""A level-set head, trained through its solver on random crops."""

import copy

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from .._arrays import uploaded
from .._evaluation.examples import UNLABELLED, Example
from .._refiner.grids import Grid
from .._refiner.guide import standardized
from .._refiner.head import LevelSetHead
from .._refiner.logits import Logits
from .._runtime.mode import mode_of
from .constants import HEAD
from .sampling import Sampler, crop_sides
from .schedule import default_updates, minimise
from .segmentation_loss import segmentation_loss


def _sampler(head: LevelSetHead, example: Example) -> Sampler:
    if example.is_label_map:
        raise ValueError(f"{example.name}: a head takes logits; for a mask, pass mask * 6.0 - 3.0.")
    logits, image = example.prediction.cpu().float(), example.image.cpu()
    try:
        head._check(logits, image)
    except ValueError as error:
        raise ValueError(f"{example.name}: {error}") from error
    image = standardized(image) if head.standardize else image.float()
    finite = Logits(logits, Grid(logits[:, :1], mode_of(logits))).values
    return Sampler(image[0], example.labels, finite[0])


def trained_head(
    head: LevelSetHead,
    examples: list[Example],
    updates: int | None,
    random: Generator,
    progress: bool,
) -> LevelSetHead:
    from tqdm.auto import tqdm

    samplers = [_sampler(head, x) for x in examples if (x.labels != UNLABELLED).any()]
    kind, weight = head.ndim - 2, head.stem.weight
    sides = crop_sides(HEAD.sides[kind], np.median([x.spacing for x in examples], 0).tolist())
    sides = np.minimum(sides, np.max([x.labels.shape for x in samplers], 0)).tolist()
    own = copy.deepcopy(head).requires_grad_()
    own.standardize = False  # the crops have the scale of their whole image

    def loss(_: int) -> Tensor:
        drawn = random.integers(len(samplers), size=HEAD.crops[kind])
        crops = zip(*(samplers[k].draw(sides, random) for k in drawn), strict=True)
        logits, images, labels = (uploaded(torch.stack(x), weight.device) for x in crops)
        # The crops count as one image, since a crop's own IoU says little.
        found = own(logits, images).transpose(0, 1)
        return segmentation_loss(found[None], labels[None])

    updates = updates or default_updates(HEAD.updates, len(samplers))
    with tqdm(total=updates, unit="update", disable=not progress) as bar:
        minimise(own, loss, updates, HEAD.rates[kind], bar.update)
    own.standardize = head.standardize
    return own
