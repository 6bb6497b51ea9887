"""``ShapePrior`` against MONAI's clean-up: python -m benchmarks.shapes --data DIR.

Weights are kept in --out, so a run that is stopped resumes.
"""

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from monai.metrics import compute_hausdorff_distance
from monai.transforms import FillHoles, KeepLargestConnectedComponent
from scipy import ndimage
from torch import Tensor

import torch_rdlse as rd
from training.inference import padded

from ..support.common import data_parser, race, table, verdict
from .networks import TASKS, Experiment, Task
from .topology import has_shape

Method = Callable[[Tensor], Tensor]  # from (1, K, *S) logits to (1, *S) labels
Predictions = list[tuple[Tensor, Tensor]]  # logits, and the true (*S) labels


def labels_of(logits: Tensor) -> Tensor:
    """``argmax`` would take longer than either method."""
    return (logits[:, 0] > 0).long() if logits.shape[1] == 1 else logits.max(1).indices


def monai(task: Task, logits: Tensor) -> Tensor:
    """Filling a ring would paint over what it encloses, so rings are left out."""
    classes = list(range(1, max(task.classes, 2)))
    filled = [k for k in classes if k not in task.shape.get("encloses", ())]
    largest = KeepLargestConnectedComponent(classes, False, num_components=task.shape["parts"])
    cleaned: Any = FillHoles(filled, 1)(largest(labels_of(logits)))
    return cleaned.as_subclass(Tensor).long()


def ours(task: Task, logits: Tensor) -> Tensor:
    return labels_of(rd.ShapePrior(**task.shape)(logits))


def score(method: Method, predictions: Predictions, task: Task) -> list[float]:
    """IoU, HD95 and the share with the right topology. An absent class has no HD95."""
    overlaps, distances, right = [], list[Tensor](), []
    classes = torch.arange(1, max(task.classes, 2))
    for logits, truth in predictions:
        labels = method(logits)[0]
        found, true = (x == classes.view(-1, *[1] * x.ndim) for x in (labels, truth))
        overlaps.append([(x.flatten(1).sum(1)).numpy() for x in (found & true, found | true)])
        with warnings.catch_warnings(action="ignore"):
            distances += compute_hausdorff_distance(found[None], true[None], True, percentile=95)
        right.append(has_shape(labels.numpy(), **task.shape))
    both, either = np.stack(overlaps, 1)
    iou = (both / either).mean() if task.classes == 1 else (both.sum(0) / either.sum(0)).mean()
    known = torch.cat(distances)
    return [100 * iou, float(known[known.isfinite()].mean()), 100 * float(np.mean(right))]


@torch.no_grad()
def predicted(experiment: Experiment, split: str, weight: float | None = None) -> Predictions:
    network = experiment.trained(weight)
    return [(padded(network, image[None]), truth) for image, truth in experiment.samples(split)]


def _cell(scores: list[list[float]]) -> str:
    return "{:.2f} / {:.2f} / {:.0f}%".format(*np.mean(scores, 0))


def accuracy(experiments: dict[str, list[Experiment]], split: str | None) -> str:
    rows = []
    for name, seeds in experiments.items():
        task = TASKS[name]
        methods: list[Any] = [labels_of, partial(monai, task), partial(ours, task)]
        for own in [split] if split else task.tests:
            found = [predicted(x, own) for x in seeds]
            cells = [_cell([score(method, x, task) for x in found]) for method in methods]
            rows.append([f"{name}, {own}", *cells])
    return table(["IoU / HD95 / right topology", "network", "MONAI", "`ShapePrior`"], rows)


def learning(experiments: dict[str, list[Experiment]], split: str | None, weight: float) -> str:
    """Both networks are fine-tuned for as long, on the same batches."""
    rows = []
    for name, seeds in experiments.items():
        task = TASKS[name]
        methods: list[Any] = [labels_of, partial(ours, task)]
        for own in [split] if split else task.tests:
            found = [[predicted(x, own, w) for x in seeds] for w in (0.0, weight)]
            scores = [[score(m, x, task) for x in each] for m in methods for each in found]
            gains = ", ".join(f"{b[0] - a[0]:+.2f}" for a, b in zip(*scores[2:], strict=True))
            rows.append([f"{name}, {own}", *map(_cell, scores), gains])
    names = "network", "with the loss", "network and layer", "with the loss", "IoU gained, by seed"
    return table(["IoU / HD95 / right topology", *names], rows)


def rough(side: int, ndim: int, classes: int) -> Tensor:
    """Logits with dozens of islands, holes, handles and gaps, which grow with the grid.

    They are of a ball, or of a heart's three classes.
    """
    random, shape = np.random.default_rng(0), (side,) * ndim

    def depth(radius: float, shift: float = 0) -> np.ndarray:
        centre = [side / 2] * (ndim - 1) + [side * (0.5 + shift)]
        return 3 * np.tanh(rd.disk(shape, centre, radius * side).numpy() * (16 / side))

    outer, core = depth(0.3), depth(0.2, 0.04)
    beside = np.minimum(depth(0.2, -0.25), -outer)
    heart = [-np.maximum(outer, beside), beside, np.minimum(outer, -core), core]
    planes, gain = ([outer], 1.0) if classes == 1 else (heart, 1.3)
    noise = [ndimage.zoom(random.normal(size=(32,) * ndim), side / 32, order=2) for _ in planes]
    return torch.tensor(
        np.add(planes, gain * (1.2 if ndim == 2 else 0.9) * np.array(noise))
    ).float()[None]


def speed() -> str:
    rows = []
    for (side, ndim), name in itertools.product(((512, 2), (128, 3)), ("fetal_head", "cardiac")):
        task = TASKS[name]
        logits, larger = (rough(round(side * x ** (1 / ndim)), ndim, task.classes) for x in (1, 10))
        runs = {"monai": partial(monai, task, logits), "ours": partial(ours, task, logits)}
        times = race(runs | {"larger": partial(ours, task, larger)}, rounds=2)
        ratios = times["ours"] / times["monai"], times["larger"] / times["ours"]
        cells = [verdict(x, most, at_most=True) for x, most in zip(ratios, (2, 12), strict=True)]
        what = f"{side}^{ndim}, {'a heart' if task.classes > 1 else 'a ball'}"
        rows.append([what, *(f"{1e3 * x:.0f}" for x in times.values()), *cells])
    return table(["ms", "MONAI", "ours", "ours, 10× the pixels", "over MONAI", "growth"], rows)


def main() -> None:
    parser = data_parser(__doc__, "shapes")
    parser.add_argument("--sets", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--split", help="in place of the test splits")
    parser.add_argument("--weight", type=float, default=1.0, help="of the prior's loss")
    parser.add_argument("--only", choices=("accuracy", "learning", "speed"))
    given = parser.parse_args()
    experiments = {
        name: [Experiment(name, seed, given.data, given.out) for seed in given.seeds]
        for name in given.sets
    }
    sections: dict[str, Callable[[], str]] = {
        "accuracy": partial(accuracy, experiments, given.split),
        "learning": partial(learning, experiments, given.split, given.weight),
        "speed": speed,
    }
    for name, section in sections.items():
        if given.only in (None, name):
            print(section(), flush=True)


if __name__ == "__main__":
    main()
