"""Right predictions that must stay: python -m benchmarks.pretrained.harm --data DIR.

It also times ``Refine.instances`` on many small objects.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import skimage.data
import torch
from scipy import ndimage
from torch import Tensor

import torch_rdlse as rd
from training.fields import resize

from ..support.common import data_parser, race, table
from ..support.datasets import labelled
from ..support.scenes import iou
from .predictions import organs

Pairs = list[tuple[Tensor, Tensor]]  # masks after, and before


def _alone(layer: rd.Refine, examples: list[tuple[Tensor, Tensor]]) -> Pairs:
    return [
        (layer(rd.signed_distance(mask[None, None]), image)[0, 0] > 0, mask)
        for image, mask in examples
    ]


def _as_classes(layer: rd.Refine, examples: list[tuple[Tensor, Tensor]]) -> Pairs:
    masks = torch.stack([mask for _, mask in examples])
    logits = rd.signed_distance(torch.cat([~masks.any(0, True), masks])[None])
    labels = layer(logits, examples[0][0])[0].argmax(0)
    return [(labels == k, mask) for k, mask in enumerate(masks, 1)]


def _sure_disks(layer: rd.Refine) -> Pairs:
    """At stride 4, a peak of 9 that falls by 4 a pixel to −40, anywhere on a photograph."""
    random, pairs = np.random.default_rng(1), []
    for photograph in (skimage.data.astronaut(), skimage.data.coffee()):
        image = torch.tensor(photograph[:384, :384]).movedim(2, 0)[None].float()
        for centre in random.uniform(8, 88, (25, 2)):
            logits = (4 * rd.disk((96, 96), tuple(centre), 2.25)).clamp(min=-40)[None, None]
            pairs.append((layer(logits, image)[0, 0] > 0, resize(logits, image)[0, 0] > 0))
    return pairs


def _cell(pairs: Pairs) -> str:
    ious = [100 * iou(found.numpy(), mask.numpy()) for found, mask in pairs]
    after, before = (
        sum(ndimage.label(x.numpy(), np.ones((3,) * x.ndim))[1] for x in masks)
        for masks in zip(*pairs, strict=True)
    )
    return f"{np.mean(ious):.1f} / {min(ious):.1f} / {after / before:.2f}"


def right_predictions(data: Path, split: str) -> str:
    vessels, cracks = (
        [(image, truth > 0) for image, truth, _ in labelled(data, name, split)]
        for name in ("vessels", "cracks")
    )
    cases: dict[str, Callable[[rd.Refine], Pairs]] = {
        "abdomen, an organ at a time": partial(_alone, examples=organs(data)),
        "abdomen, as classes": partial(_as_classes, examples=organs(data)),
        "vessels": partial(_alone, examples=vessels),
        "cracks": partial(_alone, examples=cracks),
        "small sure disks": _sure_disks,
    }
    layers = {f"version {k}": rd.Refine.pretrained(version=k) for k in (1, 2, 3)}
    rows = [[name, *(_cell(run(x)) for x in layers.values())] for name, run in cases.items()]
    return table(["mean IoU / least / parts over those before", *layers], rows)


def many_objects() -> str:
    """Disks in boxes of 24², as a detector's 28² masks."""
    layer, disk, runs = rd.Refine.pretrained(), rd.disk((28, 28), radius=11).sigmoid(), {}
    for side, count in ((1024, 50), (1024, 500), (4096, 500)):
        corners = torch.rand(count, 2, generator=torch.manual_seed(0)) * (side - 24)
        image = resize(
            torch.tensor(skimage.data.camera()).float()[None, None], torch.empty(1, 1, side, side)
        )
        masks, boxes = disk.expand(count, 1, 28, 28), torch.cat([corners, corners + 24], 1)
        runs[f"{count} in {side}²"] = partial(
            layer.instances, masks, image, boxes=boxes, as_labels=True
        )
    return table(["objects", "s"], [[k, f"{x:.2f}"] for k, x in race(runs, rounds=2).items()])


@torch.no_grad()
def main() -> None:
    parser = data_parser(__doc__, "pretrained")
    parser.add_argument("--split", choices=("val", "test"), default="test")
    arguments = parser.parse_args()
    print(right_predictions(arguments.data, arguments.split), many_objects(), sep="\n")


if __name__ == "__main__":
    main()
