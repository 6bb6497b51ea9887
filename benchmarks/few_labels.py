"""Training from a few masks: python -m benchmarks.few_labels --data DIR.

A network is first trained alone. Each rival then goes on from it, on the same batches. A seed also
draws the labelled images. Weights and scores are kept in --out, so a run that is stopped resumes.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_rdlse as rd
from training.backbones import build_backbone
from training.data import Data, Prepared
from training.loss import segmentation_loss
from training.models import Alone
from training.module import labels_of

from .pretrained.predictions import Sample
from .pretrained.tuning import RIVALS
from .support.common import cached, data_parser, race, table
from .support.fitting import Batch, at_least, batches, fit
from .support.rivals import ExtraConvolutions
from .support.scores import mean_iou

ALONE, CRF, AS_IT_IS = "network alone", "DenseCRF", "pretrained, as it is"
CONVOLUTIONS, DETACHED, END_TO_END = "extra convolutions", "layer, detached", "layer, end to end"
FEATURES = "layer on features"
_ROWS = (ALONE, CRF, AS_IT_IS, CONVOLUTIONS, DETACHED, END_TO_END)
_RATE, _LATER_RATE, _LAYER_RATE = 5e-3, 2e-3, 1e-3


class Task(NamedTuple):
    data: str
    labels: int | None  # None is all
    channels: int
    classes: int
    crop: list[int]
    batch: int
    updates: tuple[int, int] = (400, 150)  # alone, and then with each rival
    rows: tuple[str, ...] = _ROWS


_BRAIN: dict[str, Any] = {"channels": 1, "classes": 3, "crop": [24, 32, 24], "batch": 2}
TASKS = {
    **{f"nuclei, {n}": Task("nuclei", n, 3, 1, [96, 96], 4) for n in (5, 20)},
    **{f"fetal_head, {n}": Task("fetal_head", n, 1, 1, [112, 160], 4) for n in (5, 20)},
    "hippocampus, 5": Task("hippocampus", 5, **_BRAIN),
    "hippocampus, all": Task("hippocampus", None, **_BRAIN, rows=(*_ROWS, FEATURES)),
}


class Experiment:
    def __init__(self, name: str, data: Path, out: Path) -> None:
        self.task = task = TASKS[name]
        self.out, self.ndim = out / name, len(task.crop)
        self.data = Data("folder", str(data / task.data), task.channels, task.classes)

    def split(self, name: str, seed: int | None = None) -> list[Batch]:
        samples = Prepared(self.data.split(name))
        picks = np.arange(len(samples))
        if seed is not None:
            picks = np.random.default_rng(seed).permutation(picks)[: self.task.labels]
        return [samples[int(index)][:2] for index in picks]

    def _behind(self, row: str, network: Any) -> Any:
        task = self.task
        if row == ALONE:
            return Alone(network)
        if row == CONVOLUTIONS:  # the table gives their time beside the layer's
            return ExtraConvolutions(network, task.channels, 48 if self.ndim == 2 else 32)
        return rd.Refined(
            network,
            in_channels=task.channels,
            classes=task.classes,
            ndim=self.ndim,
            heads=("weights", "velocity", *["features"] * (row == FEATURES)),
            tap=("features", network.width),
            detail=True,
            layer=rd.Refine.pretrained(version=1),
        )

    def _fit(self, model: Any, row: str, seed: int, stage: int) -> dict[str, Tensor]:
        def loss(image: Tensor, mask: Tensor, progress: float) -> Tensor:
            final, own = model.both(image, detach=row == DETACHED)
            total = segmentation_loss(final, mask)
            return total if own is final else (total + segmentation_loss(own, mask)) / 2

        task, rates = self.task, {"network": (_RATE, _LATER_RATE)[stage], "layer": _LAYER_RATE}
        samples = [at_least(task.crop, *sample) for sample in self.split("train", seed)]
        source = batches(samples, task.crop, task.batch, flip=self.ndim == 2, seed=2 * seed + stage)
        parts = [(part, rates.get(name, _RATE)) for name, part in model.named_children()]
        fit(parts, loss, source, task.updates[stage])
        return model.state_dict()

    def trained(self, row: str, seed: int) -> Any:
        torch.manual_seed(seed)
        layout = {"channels": self.task.channels, "classes": self.task.classes, "ndim": self.ndim}
        first = Alone(build_backbone("coarse", **layout))  # type: ignore[arg-type]
        model = self._behind(row, first.network)
        model.to(memory_format=torch.channels_last if self.ndim == 2 else torch.channels_last_3d)
        for stage, (name, part) in enumerate((("start", first), (row, model))):
            train = partial(self._fit, part, name, seed, stage)
            part.load_state_dict(cached(self.out / f"{name} {seed}.pt", train))
        return model.eval()

    def method(self, row: str, seed: int) -> Callable[[Tensor], Tensor]:
        model = self.trained(ALONE if row in (CRF, AS_IT_IS) else row, seed)
        if row == AS_IT_IS:
            layer = rd.Refine.pretrained(version=1)
            return lambda image: layer(model.network(image), image)
        if row == CRF:
            setting = cached(self.out / "DenseCRF setting.pt", self._tune_crf)
            return lambda x: RIVALS[CRF].run(setting, Sample(model.network(x), x, x))
        return lambda image: model.both(image)[0]

    def _tune_crf(self) -> dict[str, Any]:
        network = self.trained(ALONE, 0).network
        return RIVALS[CRF].tune(
            [Sample(network(x[None]), x[None], y) for x, y in self.split("val")]
        )

    def score(self, row: str, seed: int, split: str) -> float:
        def compute() -> float:
            run = self.method(row, seed)
            pairs = ((labels_of(run(x[None])), y[None]) for x, y in self.split(split))
            return 100 * mean_iou(pairs, self.task.classes)

        return cached(self.out / f"{row} {seed} {split}.pt", compute)

    def cost(self) -> float:
        """The extra convolutions' time over the layer's, each with the network."""
        image = self.split("val")[0][0][None]
        times = race({row: partial(self.method(row, 0), image) for row in (CONVOLUTIONS, DETACHED)})
        return times[CONVOLUTIONS] / times[DETACHED]


@torch.no_grad()
def main() -> None:
    parser = data_parser(__doc__, "few_labels")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--split", choices=("val", "test"), default="test")
    parser.add_argument("--untimed", action="store_true", help="only train and score")
    arguments, rows = parser.parse_args(), []
    for name in arguments.tasks:
        experiment, cells = Experiment(name, arguments.data, arguments.out), {}
        for row in experiment.task.rows:
            scores = [experiment.score(row, seed, arguments.split) for seed in arguments.seeds]
            cells[row] = f"{np.mean(scores):.1f} ({', '.join(f'{x:.1f}' for x in scores)})"
        cost = "" if arguments.untimed else f"{experiment.cost():.2f}"
        rows.append([name, *(cells.get(row, "") for row in (*_ROWS, FEATURES)), cost])
    print(table(["IoU (each seed)", *_ROWS, FEATURES, "convolutions' time over the layer's"], rows))


if __name__ == "__main__":
    main()
