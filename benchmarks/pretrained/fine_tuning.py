"""The rival of ``fit``: the same masks tune the network, for as many updates."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from torch_rdlse._training.constants import FIT
from torch_rdlse._training.sampling import Sampler
from torch_rdlse._training.schedule import minimise
from torch_rdlse._training.segmentation_loss import segmentation_loss
from training.fields import resize

from .predictions import features_of, linear_head, samples_of, small_network
from .scores import counts, summary

RATES = (3e-5, 3e-4, 3e-3)


def can_be_tuned(case: str) -> bool:
    """The other cases have no network, only its predictions, or SAM."""
    return case.endswith(("-dinov2", "-coarse", "-unet"))


def _inputs(case: str, data: Path, out: Path, split: str) -> list[Tensor]:
    name, kind = case.split("-")
    if kind == "dinov2":
        return features_of(data, out, name, split)
    return [x.image for x in samples_of(case, data, out, split)]


def tuned_network(
    case: str, data: Path, out: Path, drawn: list[int], rate: float, seed: int
) -> nn.Module:
    """On the ``drawn`` images of the validation split. Of DINOv2, only the linear head learns."""
    (name, kind), random = case.split("-"), np.random.default_rng(seed)
    inputs, samples = _inputs(case, data, out, "val"), samples_of(case, data, out, "val")
    pairs = [(inputs[k], samples[k].truth) for k in drawn]
    if kind == "dinov2":
        network = linear_head(name, data, out)

        def batch() -> tuple[Tensor, Tensor]:
            features, truth = pairs[random.integers(len(pairs))]
            return features, truth[None, 1::3, 1::3].long()  # a patch has 14 pixels
    else:
        network, experiment = small_network(case, data, out)
        samplers = [Sampler(image[0], truth.numpy()) for image, truth in pairs]
        sides, flip = experiment.task.loading["crop"], experiment.task.loading.get("flip", True)

        def batch() -> tuple[Tensor, Tensor]:
            picks = random.integers(len(samplers), size=FIT.crops[len(sides) - 2])
            crops = [samplers[k].draw(sides, random, flip=flip)[1:] for k in picks]
            images, labels = map(torch.stack, zip(*crops, strict=True))
            return images, labels

    def loss(_: int) -> Tensor:
        given, labels = batch()
        return segmentation_loss(resize(network(given), labels[:, None]), labels)

    minimise(network.requires_grad_(), loss, FIT.folds * FIT.updates, rate, lambda: None)
    return network


def network_iou(
    network: nn.Module, case: str, data: Path, out: Path, split: str, places: list[int] | None
) -> float:
    """On the images at ``places`` in the split, or on all."""
    pairs = list(
        zip(_inputs(case, data, out, split), samples_of(case, data, out, split), strict=True)
    )
    chosen = pairs if places is None else [pairs[k] for k in places]
    rows = [counts(network(given), sample, boundary=False) for given, sample in chosen]
    return float(summary(np.stack(rows))[0])
