"""Learning through the fixed solver from five masks: python -m benchmarks.clicks --data DIR.

Weights and scores are kept in --out, so a run that is stopped resumes.
"""

import itertools
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from training.clicks.objects import object_iou
from training.models import LearnedStart
from training.module import image_iou, labels_of

from ..support.common import cached, data_parser, table
from ..support.fitting import at_least, batches
from .methods import METHODS, Method
from .networks import DETACHED, START, TASKS, THROUGH, Case, Experiment

_TUNING_IMAGES = 10
_SOLVER = {"solver": "chan-vese", "steps": 20, "window": 15}
_STARTS = "its own mask", "fitted, then the solver", "through the solver"


def _iou(method: Method, cases: list[Case], classes: int, *, instances: bool) -> float:
    def one(found: np.ndarray, truth: np.ndarray) -> float:
        if instances:
            return object_iou(found, truth)
        truth = truth if classes > 1 else truth > 0
        return float(image_iou(torch.tensor(found).long(), torch.tensor(truth).long(), classes))

    return 100 * float(np.mean([one(method(case), case.truth) for case in cases]))


def from_clicks(experiment: Experiment, column: str, split: str) -> float:
    """The setting is that which did best on validation with the first seed to come here."""
    task = experiment.task
    score = partial(_iou, classes=task.classes, instances=task.instances)

    def compute() -> float:
        grid = METHODS[column](experiment)

        def tune() -> str:
            cases = experiment.cases("val", _TUNING_IMAGES)
            return max(grid, key=lambda setting: score(grid[setting], cases))

        best = cached(experiment.out / f"{column}.pt", tune) if len(grid) > 1 else next(iter(grid))
        return score(grid[best], experiment.cases(split))

    return cached(experiment.out / f"{column} {experiment.seed} {split}.pt", compute)


def as_a_start(experiment: Experiment, column: str, split: str) -> float:
    def compute() -> float:
        if column == _STARTS[-1]:
            model = experiment.trained(START, **_SOLVER).model
        else:
            model = LearnedStart(experiment.trained(DETACHED).model.network, **_SOLVER)  # type: ignore[arg-type]

        def method(case: Case) -> np.ndarray:
            return labels_of(model.both(case.image)[column == _STARTS[0]])[0].numpy()

        return _iou(method, experiment.cases(split), experiment.task.classes, instances=False)

    return cached(experiment.out / f"{column} {experiment.seed} {split}.pt", compute)


@torch.enable_grad()
def solvers_share(experiment: Experiment) -> float:
    """At the end of training, the gradient through the solver over that of the maps' own losses."""
    model, task, gradients = experiment.trained(THROUGH).model, experiment.task, []
    samples = [at_least(task.crop, *sample) for sample in experiment.labelled()]
    batch = next(batches(samples, task.crop, task.batch, flip=False, seed=0))
    for detach in (True, False):
        parts = torch.autograd.grad(model.loss(*batch, detach=detach), [*model.head.parameters()])
        gradients.append(torch.cat([x.flatten() for x in parts]))
    return float((gradients[1] - gradients[0]).norm() / gradients[0].norm())


def _rows(
    arguments: Namespace, score: Callable[[Experiment, str, str], float], columns: list[str]
) -> Iterator[list[str]]:
    means = []
    for name in arguments.tasks:
        runs = [Experiment(name, x, arguments.data, arguments.out) for x in arguments.seeds]
        for split in TASKS[name].tests if arguments.split == "test" else ["val"]:
            scores = np.array([[score(run, column, split) for column in columns] for run in runs])
            means.append(scores.mean(0))
            cells = (f"{x.mean():.1f} ± {x.std():.1f}" for x in scores.T)
            yield [name if split == arguments.split else f"{name}, {split}", *cells]
    yield ["mean", *(f"{x:.1f}" for x in np.mean(means, 0))]


def _each_seed(arguments: Namespace) -> Iterator[list[str]]:
    for name in arguments.tasks:
        runs = [Experiment(name, seed, arguments.data, arguments.out) for seed in range(5)]
        cells = ((from_clicks(x, "ours", arguments.split), solvers_share(x)) for x in runs)
        yield [name, *itertools.starmap("{:.1f} ({:.1f})".format, cells)]


@torch.no_grad()
def main() -> None:
    parser, sections = data_parser(__doc__, "clicks"), ["clicks", "start", "seeds"]
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--split", choices=("val", "test"), default="test")
    parser.add_argument("--sections", nargs="+", choices=sections, default=sections)
    arguments = parser.parse_args()
    if "clicks" in arguments.sections:
        print(table(["IoU", *METHODS], list(_rows(arguments, from_clicks, list(METHODS)))))
    if "start" in arguments.sections:
        print(table(["IoU", *_STARTS], list(_rows(arguments, as_a_start, list(_STARTS)))))
    if "seeds" in arguments.sections:
        print(table(["IoU (gradient)", *map(str, range(5))], list(_each_seed(arguments))))


if __name__ == "__main__":
    main()
