"""The sets, and one network trained on each in several ways, on the same batches."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from training.augmentation import warped
from training.clicks.objects import outlines, random_clicks
from training.data import Data, Prepared
from training.loss import segmentation_loss
from training.module import Segmenter

from ..support.common import cached
from ..support.fitting import Batch, at_least, batches, fit

LABELS, UPDATES = 5, 300
OUTLINE, DETACHED, THROUGH, START = "outline", "detached", "through", "start"


class Task(NamedTuple):
    crop: list[int]
    batch: int
    flip: bool
    warp: bool = True
    channels: int = 1
    classes: int = 1
    instances: bool = False
    tests: tuple[str, ...] = ("test",)


TASKS = {
    "fetal_head": Task([112, 160], 3, True),
    "lungs": Task([144, 144], 3, False, tests=("test", "shifted")),
    "hippocampus": Task([24, 32, 24], 2, False, warp=False, classes=3),
    "nuclei": Task([96, 96], 4, True, channels=3, instances=True),
}


class Case(NamedTuple):
    image: Tensor  # (1, C, *S)
    truth: np.ndarray
    clicks: np.ndarray


def outline_logits(module: Segmenter, image: Tensor) -> Tensor:
    """Of an ``OUTLINE`` network, which has no use for its head."""
    return module.model.network(image)[:, -module.model.contours :]


class Experiment:
    """A seed draws the labelled images, the first weights, the batches and the clicks."""

    def __init__(self, name: str, seed: int, data: Path, out: Path) -> None:
        self.task, self.seed, self.out = TASKS[name], seed, out / name
        layout = self.task.channels, self.task.classes
        self.data = Data("folder", str(data / name), *layout, instances=self.task.instances)

    def labelled(self) -> list[Batch]:
        samples = Prepared(self.data.split("train"))
        picks = np.random.default_rng(self.seed).permutation(len(samples))[:LABELS]
        return [samples[int(index)][:2] for index in picks]

    def cases(self, split: str, most: int | None = None) -> list[Case]:
        samples, random = Prepared(self.data.split(split)), np.random.default_rng(self.seed)
        found = []
        for index in range(0, len(samples), -(-len(samples) // (most or len(samples)))):
            image, truth = samples[index][0], samples[index][1].numpy()
            clicks = random_clicks(truth, random, instances=self.task.instances)[0]
            found.append(Case(image[None], truth, clicks))
        return found

    def segmenter(self, **options: Any) -> Segmenter:
        task, ndim = self.task, len(self.task.crop)
        torch.manual_seed(self.seed)
        layout: Any = {"channels": task.channels, "classes": task.classes, "ndim": ndim}
        return Segmenter(backbone="deep" if ndim == 2 else "unet", **layout, **options)

    def trained(self, kind: str, **options: Any) -> Segmenter:
        """``DETACHED`` also holds the network of the mask, which its head leaves alone."""
        task, name = self.task, " ".join(map(str, [kind, *options.values(), self.seed]))
        if kind == START:
            module = self.segmenter(mode="solver", **options)
        else:
            module = self.segmenter(
                mode="clicks", instances=task.instances, detach=kind == DETACHED
            )

        def loss(image: Tensor, labels: Tensor, progress: float) -> Tensor:
            if kind == OUTLINE:
                planes = [outlines(x) for y in labels.numpy() for x in module.model.by_class(y)]
                logits = outline_logits(module, image).flatten(0, 1)[:, None]
                return segmentation_loss(logits, torch.from_numpy(np.stack(planes)).long())
            with torch.random.fork_rng():  # or its draws would change the batches
                binary = kind == START and task.classes == 1
                return module.loss(image, labels.clamp(max=1) if binary else labels)

        def train() -> dict[str, Tensor]:
            samples = [at_least(task.crop, *sample) for sample in self.labelled()]
            source = batches(samples, task.crop, task.batch, flip=task.flip, seed=self.seed)
            source = itertools.starmap(warped, source) if task.warp else source
            parts = [part for part in module.model.children() if list(part.parameters())]
            torch.manual_seed(self.seed)
            fit([(part, 5e-3) for part in parts], loss, source, UPDATES)
            return module.state_dict()

        module.load_state_dict(cached(self.out / f"{name}.pt", train))
        return module.eval()
