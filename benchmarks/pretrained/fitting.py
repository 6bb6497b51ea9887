"""``fit`` on five masks of each case: python -m benchmarks.pretrained.fitting --data DIR.

Each seed draws its masks from the validation split. With --split val, the rest of it is scored.
All runs on one thread, and times are the processor's.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import torch_rdlse as rd

from ..support.common import cached, data_parser, table
from .fine_tuning import RATES, can_be_tuned, network_iou, tuned_network
from .predictions import CASES, Sample, samples_of
from .scores import behind, counts, summary

_MASKS = 5
_MEASURES = ("network", "as shipped", "tuned", "estimated gain", "s")


def _iou(layer: rd.Refine, samples: list[Sample]) -> float:
    rows = [counts(behind(layer)(x), x, boundary=False) for x in samples]
    return float(summary(np.stack(rows))[0])


def _drawn(size: int, seed: int, split: str) -> tuple[list[int], list[int]]:
    """The places in the validation split of the masks to learn from, and of the others."""
    order = np.random.default_rng(seed).permutation(size).tolist()
    count = min(_MASKS, size - 2 * (split == "val"))
    return order[:count], order[count:]


def _measured(case: str, seed: int, data: Path, out: Path, split: str) -> list[float]:
    pool = samples_of(case, data, out, "val")
    drawn, rest = ([pool[k] for k in x] for x in _drawn(len(pool), seed, split))
    others = rest if split == "val" else samples_of(case, data, out, split)
    examples = [(x.logits, x.image, x.truth[None]) for x in drawn]
    shipped, began = rd.Refine.pretrained(), time.process_time()
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        tuned = rd.fit(shipped, examples, seed=seed, progress=False)
    seconds = time.process_time() - began
    untuned = cached(
        out / case / f"unfitted {split} {seed * (split == 'val')}.pt",
        lambda: [_iou(layer, others) for layer in (rd.Refine(steps=0), shipped)],
    )
    iou = _iou(tuned, others) if (tuned.estimated_gain or 0) > 0 else untuned[1]
    return [*untuned, iou, tuned.estimated_gain or 0.0, seconds]


def _rival(case: str, seed: int, data: Path, out: Path, split: str) -> float:
    """The tuned network's IoU. Its rate is the best for the first seed, on the masks left over."""
    size = len(samples_of(case, data, out, "val"))

    def iou(rate: float, seed: int, split: str) -> float:
        drawn, rest = _drawn(size, seed, split)
        network = tuned_network(case, data, out, drawn, rate, seed)
        return network_iou(network, case, data, out, split, rest if split == "val" else None)

    best = partial(max, RATES, key=lambda rate: iou(rate, 0, "val"))
    return iou(cached(out / case / "network rate.pt", best), seed, split)


def _row(case: str, seeds: int, data: Path, out: Path, split: str) -> list[float]:
    def runs(name: str, measure: Callable[..., Any]) -> list[Any]:
        return [
            cached(
                out / case / f"{name} {k} {split}.pt", partial(measure, case, k, data, out, split)
            )
            for k in range(seeds)
        ]

    ours = runs("fit", _measured)
    rival = np.mean(runs("tuned network", _rival)) if can_be_tuned(case) else np.nan
    return [*np.mean(ours, 0), min(x[2] - x[1] for x in ours), rival]


@torch.no_grad()
def main() -> None:
    parser = data_parser(__doc__, "pretrained")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--split", choices=("val", "test"), default="test")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    where = arguments.seeds, arguments.data, arguments.out, arguments.split
    rows = {case: _row(case, *where) for case in arguments.cases}
    rows["mean"] = np.mean(list(rows.values()), 0).tolist()
    cells = [[k, *("" if np.isnan(x) else f"{x:.1f}" for x in row)] for k, row in rows.items()]
    print(table(["IoU", *_MEASURES, "the worst seed's gain", "the network, tuned"], cells))


if __name__ == "__main__":
    main()
