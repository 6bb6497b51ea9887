"""Training two U-Nets from strokes on cardiac: python -m benchmarks.weak_labels --data DIR.

The first seed picks each peer's setting on validation. Weights are kept in --out, so a run that
is stopped resumes.
"""

import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from monai.networks import nets
from torch import Tensor, nn

import torch_rdlse as rd
from torch_rdlse import io
from training.backbones import Backbone, UNet
from training.fields import standardize

from .support.common import cached, data_parser, race, table, verdict
from .support.datasets import VOID, labelled
from .support.fitting import Batch, batches, fit

UPDATES, CLASSES = 1200, 4
_WARM_UP = 0.2  # the peers' extra terms start after this share of the updates
PARTIAL, FULL, OURS = "partial cross-entropy", "full masks", "`scribble_loss`"
Objective = Callable[[Tensor, Tensor, Tensor, float], Tensor]  # logits, image, labels, progress


def cross_entropy(logits: Tensor, image: Tensor, labels: Tensor, progress: float) -> Tensor:
    return F.cross_entropy(logits, labels, ignore_index=VOID)


def self_training(
    logits: Tensor, image: Tensor, labels: Tensor, progress: float, *, weight: float
) -> Tensor:
    guessed = torch.where(labels == VOID, logits.max(1).indices, labels)
    extra = weight * (progress > _WARM_UP) * F.cross_entropy(logits, guessed)
    return cross_entropy(logits, image, labels, progress) + extra


def gated_crf(
    logits: Tensor, image: Tensor, labels: Tensor, progress: float, *, weight: float, colour: float
) -> Tensor:
    """Obukhov et al. (2019), on neighbours 1, 3 and 5 pixels away in eight directions."""
    loss, chances, size = cross_entropy(logits, image, labels, progress), logits.softmax(1), 96
    if progress <= _WARM_UP:
        return loss
    for reach, (down, right) in itertools.product((1, 3, 5), ((0, 1), (1, 0), (1, 1), (1, -1))):
        shift = reach * down, reach * right
        here: Any = (..., *(slice(max(-s, 0), size - max(s, 0)) for s in shift))
        there: Any = (..., *(slice(max(s, 0), size - max(-s, 0)) for s in shift))
        distance = (image[here] - image[there]).square().sum(1) / colour**2 + np.hypot(
            *shift
        ) ** 2 / 36
        apart = 1 - (chances[here] * chances[there]).sum(1)
        loss = loss + weight / 12 * (torch.exp(-distance / 2) * apart).mean()
    return loss


def ours(logits: Tensor, image: Tensor, labels: Tensor, progress: float) -> Tensor:
    return rd.losses.scribble_loss(logits, image, labels)


GRIDS: dict[str, dict[str, Objective]] = {
    PARTIAL: {"": cross_entropy},
    FULL: {"": cross_entropy},
    "self-training": {f"weight {w}": partial(self_training, weight=w) for w in (0.3, 1)},
    "gated CRF": {
        f"weight {w}, colour {c}": partial(gated_crf, weight=w, colour=c)
        for w, c in ((1, 0.4), (3, 0.4), (3, 0.2), (8, 0.2))
    },
    OURS: {"": ours},
}


def volumes(data: Path, split: str, kind: str = "masks") -> list[Batch]:
    """Each as ``(slices, 1, H, W)``, standardised slice by slice, with its masks or scribbles."""
    found = []
    for image, _, stem in labelled(data, "cardiac", split):
        (path,) = (data / "cardiac" / split / kind).glob(f"{stem}.*")
        labels = torch.tensor(io.read(path, labels=True).pixels[0]).long()
        found.append((standardize(image[0].transpose(0, 1)), labels))
    return found


def slices(data: Path, kind: str) -> list[Batch]:
    return [pair for volume in volumes(data, "train", kind) for pair in zip(*volume, strict=True)]


def own_unet() -> nn.Module:
    return Backbone(UNet(1, 2, [8, 16, 32, 64]), 8, CLASSES, 2)  # four levels see a whole heart


def monais_unet() -> nn.Module:
    """It has residual units and instance norms, and halves the image at once."""
    return nets.UNet(2, 1, CLASSES, (8, 16, 32, 64), (2, 2, 2), num_res_units=1)


NETWORKS = {"the recipes' U-Net": own_unet, "MONAI's U-Net": monais_unet}


def trained(kind: str, name: str, setting: str, seed: int, *, data: Path, out: Path) -> nn.Module:
    torch.manual_seed(seed)
    network = NETWORKS[kind]().to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def train() -> dict[str, Tensor]:
        samples = slices(data, "masks" if name == FULL else "scribbles")
        source, objective = (
            batches(samples, [96, 96], 8, flip=False, seed=seed),
            GRIDS[name][setting],
        )
        fit([(network, 5e-3)], lambda x, y, t: objective(network(x), x, y, t), source, UPDATES)
        return network.state_dict()

    network.load_state_dict(cached(out / kind / f"{name} {setting} {seed}.pt", train))
    return network.eval()


@torch.no_grad()
def dice(network: nn.Module, split: list[Batch]) -> float:
    """The mean over volumes and the three structures."""
    scores = []
    for image, truth in split:
        found = network(image).max(1).indices
        for k in range(1, CLASSES):
            overlap = ((found == k) & (truth == k)).sum()
            scores.append(2 * overlap / ((found == k).sum() + (truth == k).sum()))
    return 100 * float(np.mean(scores))


def overhead(network: nn.Module, samples: list[Batch]) -> float:
    """A training step with ``scribble_loss``, over one with partial cross-entropy."""
    image, labels = next(batches(samples, [96, 96], 8, flip=False, seed=0))
    optimizer = torch.optim.AdamW(network.train().parameters(), 0.0, foreach=True)

    def step(objective: Objective) -> None:
        optimizer.zero_grad()
        objective(network(image), image, labels, 1.0).backward()
        optimizer.step()

    times = race({OURS: partial(step, ours), PARTIAL: partial(step, cross_entropy)}, rounds=15)
    return times[OURS] / times[PARTIAL]


def main() -> None:
    parser = data_parser(__doc__, "weak_labels", holds="cardiac")
    parser.add_argument("--seeds", "--seed", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    parser.add_argument("--untimed", action="store_true", help="only train and score")
    arguments = parser.parse_args()
    data, seeds = arguments.data, arguments.seeds
    val, test = volumes(data, "val"), volumes(data, "test")
    for kind in arguments.networks:
        network, rows, scores = partial(trained, kind, data=data, out=arguments.out), [], {}
        for name, grid in GRIDS.items():
            _, best = max((dice(network(name, x, seeds[0]), val), x) for x in grid)
            scores[name] = np.array([dice(network(name, best, seed), test) for seed in seeds])
            each = ", ".join(f"{x:.1f}" for x in scores[name])
            rows.append([name, best, f"{scores[name].mean():.1f} ({each})"])
        print(table([f"Dice, {kind}", "best setting", "test (each seed)"], rows))
        gain, gap = ((scores[name] - scores[PARTIAL]).mean() for name in (OURS, FULL))
        print("Share of the gap closed:", verdict(gain / gap, 0.6), flush=True)
        if not arguments.untimed:
            ratio = overhead(network(OURS, "", seeds[0]), slices(data, "scribbles"))
            print("Training step:", verdict(ratio, 1.3, at_most=True))


if __name__ == "__main__":
    main()
