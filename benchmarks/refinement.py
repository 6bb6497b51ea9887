"""The layer and its rivals behind the same networks: python -m benchmarks.refinement --data DIR.

Trained weights and scores are kept in --out, so a run that is stopped resumes.
"""

import json
import logging
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import lightning as L
import numpy as np
import torch
from torch import Tensor

import torch_rdlse as rd
from torch_rdlse.io import atomic
from training.cli import TRAINER_DEFAULTS
from training.data import Data
from training.module import Segmenter, labels_of

from .support.common import data_parser, race, table, verdict
from .support.rivals import GRIDS, ExtraConvolutions, PostProcess
from .support.scores import mean_iou, scores

SEEDS = (0, 1, 2)
ALONE, UNTRAINED, TRAINED = "network alone", "Refine, untrained", "Refined, trained"
CONVOLUTIONS, DETACHED, START = "extra convolutions", "Refined, detached", "learned start"
ROWS: dict[str, dict[str, Any]] = {
    ALONE: {"mode": "alone"},
    CONVOLUTIONS: {"mode": "alone"},
    START: {"mode": "start"},
    DETACHED: {"mode": "both", "detach": True},
    TRAINED: {"mode": "both"},
}


class Task(NamedTuple):
    data: str
    updates: int
    loading: dict[str, Any]
    model: dict[str, Any]
    width: int  # of the extra convolutions, chosen to take the layer's time or a little more
    rows: tuple[str, ...] = (ALONE, CONVOLUTIONS, TRAINED)


_NUCLEI = {"channels": 3, "crop": [96, 96]}
_HEAD = {"crop": [128, 192], "batch_size": 4}
_CHEST = {"crop": [160, 160], "batch_size": 4}
_BRAIN = {"classes": 3, "crop": [16, 32, 32], "flip": False, "batch_size": 2}
_COARSE, _UNET = ({"backbone": name, "heads": ["weights"]} for name in ("coarse", "unet"))
_SHARPENED = {"weights": {"sharpen": 1.8, "noise": 0.3, "caution": 1.2, "diffusion": 0.15}}
_FAINT = {"window": 19, "detail": True}
TASKS = {
    "nuclei-coarse": Task("nuclei", 1000, _NUCLEI, _COARSE | _SHARPENED, 20, tuple(ROWS)),
    "nuclei-unet": Task("nuclei", 700, {**_NUCLEI, "crop": [64, 64]}, _UNET, 16),
    "fetal_head-coarse": Task("fetal_head", 1000, _HEAD, {"backbone": "coarse", "steps": 30}, 32),
    "lungs-coarse": Task("lungs", 600, _CHEST, {"backbone": "coarse"}, 32, (ALONE,)),
    "hippocampus-coarse": Task("hippocampus", 400, _BRAIN, {"backbone": "coarse", **_FAINT}, 16),
    "hippocampus-unet": Task("hippocampus", 300, _BRAIN, _UNET | _FAINT, 16),
}


class Experiment:
    def __init__(self, name: str, data: Path, out: Path, task: Task | None = None) -> None:
        self.name, self.task, self.out = name, task or TASKS[name], out / name
        self.data = Data("folder", str(data / self.task.data), cache=True, **self.task.loading)

    def build(self, row: str) -> Segmenter:
        data, task = self.data, self.task
        layout = {"channels": data.channels, "classes": data.classes, "ndim": data.ndim}
        module = Segmenter(**{**ROWS[row], **layout, **task.model})
        if row == CONVOLUTIONS:
            module.model = ExtraConvolutions(module.model.network, data.channels, task.width)
            order = torch.channels_last if data.ndim == 2 else torch.channels_last_3d
            module.model.to(memory_format=order)
        return module

    def trained(self, row: str, seed: int) -> Segmenter:
        L.seed_everything(seed, verbose=False)
        module, path = self.build(row), self.out / f"{row} {seed}.pt"
        if not path.exists():
            L.seed_everything(seed, verbose=False)  # every row sees the same batches
            trainer = L.Trainer(
                accelerator="cpu",
                max_steps=self.task.updates,
                limit_val_batches=0,
                barebones=True,
                **TRAINER_DEFAULTS,
            )
            trainer.fit(module, self.data)
            with atomic(path) as draft:
                torch.save(module.state_dict(), draft)
        module.load_state_dict(torch.load(path, weights_only=True))
        return module.eval()

    def cached(self, name: str, compute: Any) -> Any:
        path = self.out / f"{name}.json"
        if not path.exists():
            text = json.dumps(compute())
            with atomic(path) as draft:
                draft.write_text(text)
            print(self.name, name, text, flush=True)
        return json.loads(path.read_text())

    @torch.no_grad()
    def outputs(self, module: Segmenter, loader: Any) -> list[tuple[Tensor, Tensor, Tensor]]:
        return [(module(image), image, mask) for image, mask, _ in loader]

    def post_processes(self) -> dict[str, PostProcess]:
        """Each rival at its best setting on val, behind the first seed's network."""

        def tune() -> dict[str, int]:
            val = self.outputs(self.trained(ALONE, SEEDS[0]), self.data.val_dataloader())

            def iou(run: PostProcess) -> float:
                return mean_iou([(labels_of(run(*x)), mask) for *x, mask in val], self.data.classes)

            return {name: int(np.argmax([*map(iou, grid)])) for name, grid in GRIDS.items()}

        best = self.cached("tuning", tune)
        return {**{name: grid[best[name]] for name, grid in GRIDS.items()}, UNTRAINED: rd.Refine()}

    def score(self, row: str, seed: int, run: PostProcess | None) -> list[float]:
        test = self.outputs(self.trained(ALONE if run else row, seed), self.data.test_dataloader())
        pairs = [(labels_of(run(x, image) if run else x), mask) for x, image, mask in test]
        return scores(pairs, self.data.classes)

    def results(self) -> dict[str, np.ndarray]:
        """For each row, seeds × scores."""
        runs = {ALONE: None, **self.post_processes(), **dict.fromkeys(self.task.rows)}
        return {
            row: np.array(
                [self.cached(f"{row} {s}", partial(self.score, row, s, run)) for s in SEEDS]
            )
            for row, run in runs.items()
        }

    def times(self) -> dict[str, float]:
        """Seconds for one image: a network with its layer, or a post-process by itself."""
        modules = {row: self.trained(row, SEEDS[0]) for row in self.task.rows}
        image = next(iter(self.data.val_dataloader()))[0]
        runs = self.post_processes()
        with torch.no_grad():
            logits = modules[ALONE](image)
            runners = {row: partial(module, image) for row, module in modules.items()}
            runners |= {row: partial(run, logits, image) for row, run in runs.items()}
            return race(runners)

    def training_overhead(self) -> float:
        """A training step with the layer and its heads, over one without."""
        batch = next(iter(self.data.train_dataloader()))

        def stepper(module: Segmenter) -> Callable[[], None]:
            optimizer = torch.optim.AdamW(module.parameters(), foreach=True)

            def step() -> None:
                optimizer.zero_grad()
                module.loss(*batch[:2]).backward()
                optimizer.step()

            return step

        steppers = {row: stepper(self.build(row)) for row in (ALONE, TRAINED)}
        races = [race(steppers, rounds=10) for _ in range(9)]  # one alone varies by ±10 points
        return float(np.median([best[TRAINED] / best[ALONE] for best in races]))

    def report(self) -> str:
        results, times = self.results(), self.times()
        rows = [
            [
                row,
                *(f"{m:.2f} ± {s:.2f}" for m, s in zip(x.mean(0), x.std(0, ddof=1), strict=True)),
                f"{'' if row in ROWS else '+'}{1e3 * times[row]:.1f}",
            ]
            for row, x in results.items()
        ]
        text = f"### {self.name}\n\n" + table(["", "IoU", "boundary F", "HD95", "ms"], rows)
        if self.name == "nuclei-coarse":
            ratio = verdict(times["DenseCRF"] / times[UNTRAINED], 20)
            text += f"\nDenseCRF's time over Refine's: {ratio}\n"
        if self.name == "nuclei-unet":
            ratio = verdict(self.training_overhead(), 1.25, at_most=True)
            text += f"\nTraining step with the layer: {ratio}\n"
        return text


def main() -> None:
    parser = data_parser(__doc__, "refinement")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--untimed", action="store_true", help="only train and score")
    arguments = parser.parse_args()
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="lightning")
    for name in arguments.tasks:
        experiment = Experiment(name, arguments.data, arguments.out)
        experiment.results()
        if not arguments.untimed:
            print(experiment.report(), flush=True)


if __name__ == "__main__":
    main()
