"""The sets with their declared shapes, and a small U-Net for each, from five labels."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

import torch_rdlse as rd
from training.augmentation import warped
from training.backbones import build_backbone
from training.data import Data, Prepared
from training.fields import standardize
from training.inference import padded
from training.loss import segmentation_loss

from ..support.common import cached
from ..support.fitting import Batch, at_least, batches, fit

LABELS, UPDATES, FURTHER_UPDATES = 5, 300, 60


class Task(NamedTuple):
    shape: dict[str, Any]
    crop: list[int]
    batch: int
    classes: int = 1
    flip: bool = False
    tests: tuple[str, ...] = ("test",)


_ONE = {"parts": 1, "holes": 0}
TASKS = {
    "fetal_head": Task(_ONE, [112, 160], 3, flip=True),
    "lungs": Task({"parts": 2, "holes": 0}, [144, 144], 3, tests=("test", "shifted")),
    "cardiac": Task(_ONE | {"encloses": {2: 3}}, [96, 96], 6, classes=4),
    "hippocampus": Task(_ONE, [24, 32, 24], 2, classes=3),
}


def _closed_slices(image: Tensor, labels: Tensor) -> list[Batch]:
    """Those in which the myocardium lies all around a left ventricle."""
    pairs = zip(standardize(image.transpose(0, 1)), labels, strict=True)
    return [
        (plane, own)
        for plane, own in pairs
        if (own == 3).any() and ndimage.binary_fill_holes(own == 2)[own == 3].all()
    ]


class Experiment:
    """A seed draws the labelled images or patients, the first weights and the batches."""

    def __init__(self, name: str, seed: int, data: Path, out: Path) -> None:
        self.name, self.task, self.seed, self.out = name, TASKS[name], seed, out / name
        self.data = Data("folder", str(data / name), 1, self.task.classes)

    def samples(self, split: str, part: slice = slice(None)) -> list[Batch]:
        source = Prepared(self.data.split(split))
        groups: dict[str, list[int]] = {}
        for index, name in enumerate(source.source.names):  # a heart's patient has two volumes
            groups.setdefault(name.split("_")[0] if self.name == "cardiac" else name, []).append(
                index
            )
        order = np.random.default_rng(self.seed * (split == "train")).permutation(len(groups))
        found = [source[index][:2] for k in order[part] for index in list(groups.values())[k]]
        if self.name == "cardiac":
            return [pair for volume in found for pair in _closed_slices(*volume)]
        return found

    def _network(self) -> nn.Module:
        ndim = len(self.task.crop)
        torch.manual_seed(self.seed)
        kind, layout = "deep" if ndim == 2 else "unet", {"classes": self.task.classes, "ndim": ndim}
        network = build_backbone(kind, channels=1, pretrained=False, **layout)
        order = torch.channels_last if ndim == 2 else torch.channels_last_3d
        return network.to(memory_format=order)  # type: ignore[call-overload]

    def _batches(self, seed: int) -> Any:
        task = self.task
        samples = [at_least(task.crop, *x) for x in self.samples("train", slice(LABELS))]
        source = batches(samples, task.crop, task.batch, flip=task.flip, seed=seed)
        return itertools.starmap(warped, source) if len(task.crop) == 2 else source

    def trained(self, weight: float | None = None) -> nn.Module:
        """With a ``weight``, it is fine-tuned with the prior's loss on unlabelled whole images."""
        network = self._network() if weight is None else self.trained()

        def supervised(image: Tensor, labels: Tensor, progress: float) -> Tensor:
            return segmentation_loss(network(image), labels)

        def train() -> dict[str, Tensor]:
            torch.manual_seed(self.seed)
            if weight is None:
                fit([(network, 5e-3)], supervised, self._batches(self.seed), UPDATES)
                return network.state_dict()
            prior = rd.ShapePrior(**self.task.shape)
            unlabelled = itertools.cycle(self.samples("train", slice(LABELS, LABELS + 60)))

            def loss(image: Tensor, labels: Tensor, progress: float) -> Tensor:
                known = supervised(image, labels, progress)
                if not weight:
                    return known
                logits = padded(network.eval(), next(unlabelled)[0][None])
                network.train()
                return known + weight * prior.loss(logits)

            fit([(network, 1e-3)], loss, self._batches(self.seed + 100), FURTHER_UPDATES)
            return network.state_dict()

        network.load_state_dict(cached(self.out / f"{weight} {self.seed}.pt", train))
        return network.eval()
