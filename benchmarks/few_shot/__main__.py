"""Models from five masks: python -m benchmarks.few_shot --data DIR.

Each seed draws its own masks. All methods run on one thread, and times are the processor's.
"""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import torch_rdlse as rd
from torch_rdlse._evaluation.examples import read_examples
from torch_rdlse._training.few_shot import with_probe

from ..pretrained.predictions import Sample
from ..pretrained.scores import counts, summary
from ..support.common import cached, data_parser, table
from ..support.datasets import labelled
from .rivals import (
    Case,
    CutSolver,
    Method,
    UNet,
    backbone_alone,
    random_forest,
    trained,
    with_dense_crf,
)

SETS = ("vessels", "cracks", "axons", "nuclei", "lungs", "davis")
OURS, RIVALS = "the head", ("DenseCRF", "decoder", "U-Net", "random forest")
COLUMNS = ("backbone", *RIVALS, "no solver", "gradient cut", OURS)
_MASKS, _COMPONENTS = 5, 24

Labelled = list[tuple[Tensor, Tensor, str]]


def _split(data: Path, name: str, split: str, seed: int) -> tuple[Labelled, Labelled]:
    """The masks to learn from, and those to score. Two sets have no training split."""
    random, has_own = np.random.default_rng(seed), (data / name / "train").is_dir()
    pool = labelled(data, name, "train" if has_own else "val")
    frames = 4 if name == "davis" else 1  # of a scene
    scenes = [pool[frames * k :][:frames] for k in random.permutation(len(pool) // frames)]
    shares = split == "val" and not has_own
    count = min(_MASKS, len(scenes) - shares)
    drawn = [scene[random.integers(frames)] for scene in scenes[:count]]
    return drawn, [x for s in scenes[count:] for x in s] if shares else labelled(data, name, split)


def _reader(model: rd.FewShotSegmenter, images: list[Tensor]) -> Callable[[Tensor, Tensor], Case]:
    """From an image and its truth to a case, in one pass of the backbone."""
    features = [model._patches(x, lambda own: own)[0].flatten(1).T for x in images]
    axes = torch.pca_lowrank(torch.cat(features), _COMPONENTS)[2].T[..., None, None]

    def read(image: Tensor, truth: Tensor) -> Case:
        image = model._checked(image)
        own = model._patches(image, lambda own: own)
        logits = model._logits(model.probe(own), truth.shape)
        return Case(Sample(logits, image, truth), F.conv2d(own, axes))

    return read


def _measured(data: Path, name: str, split: str, seed: int) -> dict[str, float]:
    drawn, scored = _split(data, name, split, seed)
    model, began = rd.FewShotSegmenter(), time.process_time()
    pairs = [(image, truth[None]) for image, truth, _ in drawn]
    examples = list(read_examples(model, pairs, None, predicted=False))
    model, examples = with_probe(model, examples, np.random.default_rng(seed), progress=False)
    for_the_probe, read = time.process_time() - began, _reader(model, [x.image for x in examples])
    cases = [read(image, truth) for image, truth, _ in drawn]
    cases = [  # with the logits of a probe that has not seen them
        x._replace(sample=x.sample._replace(logits=example.prediction))
        for x, example in zip(cases, examples, strict=True)
    ]

    def head(kind: type[rd.RDLSE], steps: int) -> rd.LevelSetHead:
        torch.manual_seed(seed)
        layer = kind(model.head.layer.model, steps, learn=tuple(model.head.layer.raw))
        return rd.LevelSetHead(model.head.in_channels, model.head.classes, layer=layer)

    steps, began = model.head.layer.steps, time.process_time()
    methods: dict[str, Method] = {OURS: trained(head(rd.RDLSE, steps), cases, seed)}
    seconds = time.process_time() - began
    u_net = UNet(model.head.in_channels, model.head.classes)
    methods |= {
        "backbone": backbone_alone(cases),
        "DenseCRF": with_dense_crf(cases),
        "decoder": trained(head(rd.RDLSE, 0), cases, seed, seconds),
        "U-Net": trained(u_net, cases, seed, seconds + for_the_probe),
        "random forest": random_forest(cases, seed),
        "no solver": trained(head(rd.RDLSE, 0), cases, seed),
        "gradient cut": trained(head(CutSolver, steps), cases, seed),
    }
    rows = [
        [counts(methods[k](case), case.sample, boundary=False) for k in COLUMNS]
        for case in (read(image, truth) for image, truth, _ in scored)
    ]
    ious = summary(np.swapaxes(rows, 0, 1))[:, 0].tolist()
    return dict(zip(COLUMNS, ious, strict=True)) | {"s": seconds + for_the_probe}


def report(results: dict[str, list[dict[str, float]]]) -> str:
    names = (*COLUMNS, "s")
    means = {
        k: {x: np.mean([run[x] for run in runs]) for x in names} for k, runs in results.items()
    }
    means["mean"] = {x: np.mean([own[x] for own in means.values()]) for x in names}
    leads = {k: own[OURS] - max(own[x] for x in RIVALS) for k, own in means.items()}
    rows = [[k, *(f"{own[x]:.1f}" for x in names), f"{leads[k]:+.1f}"] for k, own in means.items()]
    lead = leads.pop("mean")
    targets = f"The lead is {lead:+.1f} (≥ 3), and the least {min(leads.values()):+.1f} (≥ −1).\n"
    return table(["IoU", *names, "over the best rival"], rows) + targets


@torch.no_grad()
def main() -> None:
    parser = data_parser(__doc__, "few_shot")
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--split", choices=("val", "test"), default="test")
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    torch.set_num_threads(1)

    def run(name: str, seed: int) -> dict[str, float]:
        measure = partial(_measured, arguments.data, name, arguments.split, seed)
        return cached(arguments.out / f"{name} {arguments.split} {seed}.pt", measure)  # type: ignore[no-any-return]

    print(report({x: [run(x, k) for k in range(arguments.seeds)] for x in arguments.sets}))


if __name__ == "__main__":
    main()
