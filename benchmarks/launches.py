"""Counts the refiner's launches and waits on an emulated device: python -m benchmarks.launches."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

import torch_rdlse as rd

from .support.common import table, verdict
from .support.device import DEVICE, Emulation
from .support.scenes import photograph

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


if __name__ == "__main__":
    main()
