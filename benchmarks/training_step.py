"""Times a training step against inference, and weighs what it keeps.

python -m benchmarks.training_step [--data DATA]

The batch is two images of 480×360 with 11 classes. With ``--data`` they are also CamVid's.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.models.segmentation import deeplabv3_mobilenet_v3_large

import torch_rdlse as rd

from .support.common import race, table, verdict
from .support.datasets import labelled
from .support.resources import kept_bytes
from .support.scenes import photograph

CLASSES, SIZE = 11, (360, 480)


def astronaut() -> tuple[Tensor, Tensor]:
    logits, image = photograph(CLASSES)
    logits, image = F.interpolate(logits, (23, 30)), F.interpolate(image, SIZE, mode="area")
    return torch.cat([logits, logits.flip(3)]), torch.cat([image, image.flip(3)])


def camvid(data: Path) -> tuple[Tensor, Tensor]:
    """The logits are the classes' shares at stride 8."""
    images, masks, _ = zip(*labelled(data, "camvid", "val")[::17], strict=True)
    shares = F.avg_pool2d(
        (torch.stack(masks)[:, None] == torch.arange(CLASSES).view(-1, 1, 1)).float(), 8
    )
    return (shares + 0.02).log(), torch.cat(images)


def _step(run: Callable[[], Tensor]) -> None:
    result = run()
    result.backward(result.detach())


def _row(module: nn.Module, run: Callable[[], Tensor]) -> tuple[float, float, float]:
    times = race({"inference": torch.no_grad()(run), "step": partial(_step, run)}, rounds=4)
    module.zero_grad()
    return times["inference"], times["step"], kept_bytes(run) / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="holds camvid")
    data = parser.parse_args().data
    scenes = {"astronaut": astronaut()} | ({"camvid": camvid(data)} if data else {})
    network = deeplabv3_mobilenet_v3_large(weights_backbone=None, num_classes=CLASSES)
    peer = _row(network, lambda: network(scenes["astronaut"][1])["out"])
    rows = [
        ["DeepLabv3-MobileNet", "", *(f"{x:.2f}" for x in peer), f"{peer[1] / peer[0]:.2f}×", ""]
    ]
    layers = {"Refine.pretrained()": rd.Refine.pretrained(), "LevelSetHead": rd.LevelSetHead(3, 11)}
    for name, layer in layers.items():
        for scene, (logits, image) in scenes.items():
            found = _row(layer, partial(layer, logits.requires_grad_(), image))
            ratio, is_refiner = found[1] / found[0], isinstance(layer, rd.Refine)
            own = verdict(ratio, 5, at_most=True) if is_refiner else f"{ratio:.2f}×"
            ratios = own, f"{found[1] / peer[1]:.2f}×"
            rows.append([name, scene, *(f"{x:.2f}" for x in found), *ratios])
    header = [
        "",
        "",
        "inference, s",
        "step, s",
        "kept, GB (≤ 0.7)",
        "over inference",
        "over DeepLab's",
    ]
    print(table(header, rows))


if __name__ == "__main__":
    main()
