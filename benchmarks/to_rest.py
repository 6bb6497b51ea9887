"""The time that ``segment`` takes to a result, on two threads: python -m benchmarks.to_rest."""

import itertools
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import torch

import torch_rdlse as rd

from .support.common import race, table, verdict
from .support.peers import itk_gac
from .support.scenes import disk_and_box, iou

_SLACK = 0.005  # of IoU
Contour = Callable[..., np.ndarray]


def _ladder(
    run: Contour, size: int, ndim: int, first: float, seed: int = 0
) -> list[tuple[float, float, int]]:
    """IoU, seconds and steps, for a sixth more steps each time, up to the contour's best."""
    (image, truth, start), rungs = disk_and_box(size, ndim=ndim, seed=seed), []
    for steps in (round(first * (7 / 6) ** k) for k in range(14)):
        began = time.perf_counter()
        mask = run(image, start, steps)
        seconds = time.perf_counter() - began
        rungs.append((iou(mask, truth), seconds, steps))
        if len(rungs) > 1 and rungs[-2][0] > 0.9 and rungs[-1][0] < rungs[-2][0] + _SLACK / 5:
            break
    return rungs


def _quickest(rungs: list[tuple[float, float, int]], best: float) -> tuple[float, float, int]:
    return next((rung for rung in rungs if rung[0] >= best - _SLACK), (0, np.inf, 10**9))


def _tuned_itk() -> tuple[Contour, int]:
    """The setting with the fewest steps to a good mask, on a small scene with other noise."""
    runs = [
        partial(itk_gac, cut=cut, balloon=balloon)
        for cut, balloon in itertools.product((0.04, 0.06, 0.08), (-1.0, -2.0, -4.0))
    ]
    ladders = [_ladder(run, 128, 2, 100, seed=1) for run in runs]
    best = max(max(rungs)[0] for rungs in ladders)
    steps = [_quickest(rungs, best)[2] for rungs in ladders]
    return runs[int(np.argmin(steps))], min(steps)


def against_itk() -> str:
    (itk, small_steps), rows = _tuned_itk(), []
    for size, ndim, target in ((512, 2, 10), (2048, 2, 10), (128, 3, 40)):
        image, truth, start = disk_and_box(size, ndim=ndim)
        rungs = _ladder(itk, size, ndim, small_steps * size / 128 * (0.85 if ndim == 2 else 1.1))
        best, ours = max(rungs)[0], partial(rd.segment, image, rd.GAC(balloon=-0.5), init=start)
        score, seconds = iou(ours().mask, truth), race({"": ours}, rounds=3, seconds=1)[""]
        theirs = _quickest(rungs, best)[1]
        ratio = verdict(theirs / seconds, target) if score >= best - _SLACK else "IoU not reached"
        rows.append(
            [
                f"{size}^{ndim}",
                f"{seconds:.3f}",
                f"{score:.3f}",
                f"{theirs:.2f}",
                f"{best:.3f}",
                ratio,
            ]
        )
    return table(["", "ours, s", "IoU", "SimpleITK, s", "its best IoU", "ratio"], rows)


def small_object() -> str:
    rows = []
    for size in (64, 256):
        truth, start = (rd.disk((size,) * 3, radius=radius).numpy() > 0 for radius in (12, 20))
        image = (truth + np.random.default_rng(0).normal(0, 0.1, truth.shape)).astype("f4")
        run = partial(rd.segment, image, rd.GAC(), init=start)
        seconds = race({"": run}, rounds=3)[""]
        rows.append([f"{size}³", f"{seconds:.2f}", f"{iou(run().mask, truth):.3f}"])
    return table(["A ball of radius 12", "seconds", "IoU"], rows)


def windowed_means() -> str:
    rows = []
    for size, ndim in ((512, 2), (128, 3)):
        image, _, start = disk_and_box(size, ndim=ndim)
        runs = {
            str(window): partial(
                rd.segment,
                image,
                rd.ChanVese(window=window),
                init=start,
                max_steps=200,
                tolerance=None,
            )
            for window in (None, 15, 41)
        }
        setup, whole, *others = race(
            {"": partial(runs["None"], max_steps=0), **runs}, rounds=3
        ).values()
        ratios = (verdict((x - setup) / (whole - setup), 2, at_most=True) for x in others)
        rows.append([f"{size}^{ndim}", *ratios])
    return table(["200 steps, over global means", "window 15", "window 41"], rows)


if __name__ == "__main__":
    torch.set_num_threads(2)
    for section in (windowed_means, small_object, against_itk):
        print(section(), flush=True)
