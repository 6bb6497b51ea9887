"""Counts launches and waits on an emulated device: python -m benchmarks.launches."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

import torch_rdlse as rd

from .support.common import table, verdict
from .support.device import DEVICE, Emulation
from .support.scenes import disk_and_box, photograph

CASES = {"one mask": (1, 1), "a batch of 8": (8, 1), "21 classes": (1, 21)}


def _counted(run: Callable[[], Any]) -> tuple[int, int]:
    """Of a second call: the first also copies a few small tables to the device."""
    for _ in range(2):
        with Emulation() as counter, torch.no_grad():
            run()
    return counter.launches.total(), counter.waits.total()


def of_the_layer(samples: int, classes: int, size: int = 512) -> tuple[int, int]:
    with Emulation():
        inputs = [x.repeat(samples, 1, 1, 1).to(DEVICE) for x in photograph(classes, size)]
        layer = rd.Refine.pretrained().to(DEVICE)
    return _counted(partial(layer, *inputs))


def of_refine_mask(classes: int, size: int = 512) -> tuple[int, int]:
    logits, image = photograph(classes, size)
    labels = logits[0, 0] > 0 if classes == 1 else logits[0].argmax(0)
    with Emulation():
        labels, image = labels.to(DEVICE), image[0].to(DEVICE)
    return _counted(partial(rd.refine_mask, labels, image, channel_axis=0))


SOLVERS: dict[str, dict[str, Any]] = {
    "the default": {},
    "GAC": {"model": rd.GAC(balloon=-0.3)},
    "Threshold, from a start": {"model": rd.Threshold(), "init": True},
    "keep_topology": {"init": True, "keep_topology": True},
    "phases": {"phases": 3},
}


def of_segment_batch(
    samples: int, size: int = 128, steps: int = 50, **options: Any
) -> tuple[int, int]:
    """On images that differ in their noise."""
    images = np.stack([disk_and_box(size, seed=seed)[0] for seed in range(samples)])[:, None]
    start = rd.disk((size, size), (0.35 * size, 0.31 * size), size / 12).expand(images.shape) > 0
    with Emulation():
        batch = torch.tensor(images).to(DEVICE)
        options |= {"init": start.to(DEVICE)} if "init" in options else {}
    return _counted(partial(rd.segment_batch, batch, max_steps=steps, **options))


def main() -> None:
    counts = {
        "Refine.pretrained()": {name: of_the_layer(*case) for name, case in CASES.items()},
        "refine_mask": {name: of_refine_mask(k) for name, (n, k) in CASES.items() if n == 1},
    }
    rows = [
        [call, name, *found, verdict(found[0] / cases["one mask"][0], 1.25, at_most=True)]
        for call, cases in counts.items()
        for name, found in cases.items()
    ]
    print(table(["512²", "", "launches (≤ 1500)", "waits (≤ 8)", "launches over one mask's"], rows))
    rows = []
    for name, options in SOLVERS.items():
        one, batch = (of_segment_batch(samples, **options) for samples in (1, 16))
        rows.append([name, *one, *batch, verdict(batch[0] / one[0], 1.25, at_most=True)])
    header = ["segment_batch", "launches, 1 image", "waits", "launches, 16", "waits", "ratio"]
    print(table(header, rows))


if __name__ == "__main__":
    main()
