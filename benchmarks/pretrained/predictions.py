"""The predictions that are to be refined. Each case gives the samples of a split."""

import functools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_rdlse import io
from training.fields import resize

from ..refinement import ALONE, SEEDS, TASKS, Experiment, Task
from ..support.common import cached
from ..support.datasets import VOID, labelled
from .sam import prompted

_PATCH = 14  # DINOv2's
_THIN = {
    f"{name}-unet": Task(name, 700, {"channels": 3, "crop": [64, 64]}, {"backbone": "unet"}, 0)
    for name in ("vessels", "cracks")
}


class Sample(NamedTuple):
    logits: Tensor  # (1, K, *S'), as the network gives them
    image: Tensor  # (1, C, *S)
    truth: Tensor  # (*S)


@functools.cache
def _dinov2() -> Any:
    from transformers import AutoModel

    return AutoModel.from_pretrained("facebook/dinov2-small").eval()


@torch.no_grad()
def dinov2_features(image: Tensor) -> Tensor:
    """``(1, 384, H / 14, W / 14)`` for a ``(1, 3, H, W)`` image in 0..255."""
    grid = [round(size / _PATCH) for size in image.shape[2:]]
    pixels = F.interpolate(image / 255, [_PATCH * size for size in grid], mode="bilinear")
    mean, deviation = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    tokens = _dinov2()((pixels - mean) / deviation).last_hidden_state[:, 1:]
    return tokens.mT.unflatten(2, grid)


def features_of(data: Path, out: Path, name: str, split: str) -> list[Tensor]:
    return cached(
        out / f"features {name} {split}.pt",
        lambda: [dinov2_features(image) for image, _, _ in labelled(data, name, split)],
    )


def _linear_head(data: Path, out: Path, name: str, split: str, classes: int) -> list[Tensor]:
    """Logistic regression from each patch to the shares of the classes in it."""
    features = features_of(data, out, name, split)
    shares = [
        F.adaptive_avg_pool2d(F.one_hot(truth, VOID + 1)[..., :classes].movedim(2, 0).float(), grid)
        for (_, truth, _), grid in zip(
            labelled(data, name, split), ((f.shape[2], f.shape[3]) for f in features), strict=True
        )
    ]
    inputs = torch.cat([field[0].flatten(1).T for field in features])
    targets = torch.cat([field.flatten(1).T for field in shares])
    weight, bias = (torch.zeros(size, requires_grad=True) for size in ((classes, 384), classes))
    optimizer = torch.optim.LBFGS([weight, bias], max_iter=100, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = F.cross_entropy(F.linear(inputs, weight, bias), targets)
        loss = loss + 1e-3 * weight.square().sum()
        loss.backward()
        return loss

    with torch.enable_grad():
        optimizer.step(closure)
    return [(x.diff(dim=0) if classes == 2 else x).detach() for x in (weight, bias)]


def linear_head(name: str, data: Path, out: Path) -> nn.Module:
    source = ("camvid", "train", 11) if name == "camvid" else ("saliency", "val", 2)
    weight, bias = cached(out / f"head {source[0]}.pt", partial(_linear_head, data, out, *source))
    head = nn.Conv2d(weight.shape[1], len(weight), 1)
    head.load_state_dict({"weight": weight[..., None, None], "bias": bias})
    return head


def behind_dinov2(name: str, data: Path, out: Path, split: str) -> list[Sample]:
    head = linear_head(name, data, out)
    pairs = zip(features_of(data, out, name, split), labelled(data, name, split), strict=True)
    return [Sample(head(features), image, truth) for features, (image, truth, _) in pairs]


def published(network: str, data: Path, out: Path, split: str) -> list[Sample]:
    samples = []
    for image, truth, name in labelled(data, "saliency", split):
        (path,) = (data / "saliency" / split / network).glob(f"{name}.*")
        chance = (torch.tensor(io.read(path).pixels[None, :1]).float() + 0.5) / 256
        samples.append(Sample(resize(chance.logit(), image), image, truth))
    return samples


def small_network(task: str, data: Path, out: Path) -> tuple[nn.Module, Experiment]:
    """The first seed's network of ``benchmarks.refinement``."""
    experiment = Experiment(task, data, out.parent / "refinement", _THIN.get(task))
    with torch.enable_grad():
        return experiment.trained(ALONE, SEEDS[0]).model.network, experiment


def behind_small_network(task: str, data: Path, out: Path, split: str) -> list[Sample]:
    network, experiment = small_network(task, data, out)
    loader = getattr(experiment.data, f"{split}_dataloader")()
    return [Sample(network(image).contiguous(), image, mask[0]) for image, mask, _ in loader]


def _noisy_shares(mask: Tensor, stride: int, generator: torch.Generator) -> Tensor:
    share = F.interpolate(mask, [round(size / stride) for size in mask.shape[2:]], mode="area")
    return 8 * share - 4 + torch.randn(share.shape, generator=generator)


def organs(data: Path) -> list[tuple[Tensor, Tensor]]:
    """The one scan of ``abdomen``, with the mask of each organ of 100 voxels or more."""
    ((image, labels, _),) = labelled(data, "abdomen", "val")
    masks = (labels == label for label in labels.unique()[1:])
    return [(image, mask) for mask in masks if mask.sum() >= 100]


def pooled_organs(data: Path, out: Path, split: str) -> list[Sample]:
    """An organ at a time, with 12 voxels around it. Every other one is for validation."""
    generator, samples = torch.Generator().manual_seed(0), []
    for image, mask in organs(data)[split == "test" :: 2]:
        places = mask.nonzero()
        box = tuple(map(slice, (places.amin(0) - 12).clamp(min=0), places.amax(0) + 13))
        logits = _noisy_shares(mask[box][None, None].float(), 2, generator)
        samples.append(Sample(logits, image[:, :, *box].clone(), mask[box].long()))
    return samples


def pooled(name: str, stride: int, data: Path, out: Path, split: str) -> list[Sample]:
    """Logits from −4 to 4 by the mask's share of each cell, plus noise of σ = 1."""
    generator, samples = torch.Generator().manual_seed(0), []
    for image, truth, _ in labelled(data, name, split):
        mask = torch.where(truth == VOID, 0.5, truth.float())[None, None]
        if name == "axons":
            mask = F.one_hot(truth, 3).movedim(-1, 0)[None].float()
        samples.append(Sample(_noisy_shares(mask, stride, generator), image, truth))
    return samples


def behind_sam(data: Path, out: Path, split: str) -> list[Sample]:
    """SAM 2.1, prompted with the true box."""
    return [
        Sample(prompted(image, truth > 0, out / "sam"), image, truth)
        for image, truth, _ in labelled(data, "davis", split)
    ]


CASES: dict[str, Callable[[Path, Path, str], list[Sample]]] = {
    "grabcut-pooled": partial(pooled, "grabcut", 16),
    "davis-pooled": partial(pooled, "davis", 16),
    "davis-sam": behind_sam,
    "axons-pooled": partial(pooled, "axons", 4),
    "lungs-pooled": partial(pooled, "lungs", 8),
    "atrium-pooled": partial(pooled, "atrium", 8),
    "abdomen-pooled": pooled_organs,
    **{
        f"{name}-dinov2": partial(behind_dinov2, name) for name in ("grabcut", "saliency", "camvid")
    },
    **{task: partial(behind_small_network, task) for task in TASKS | _THIN},
    **{f"saliency-{name}": partial(published, name) for name in ("amulet", "dss", "picanet")},
}


@torch.no_grad()
def samples_of(case: str, data: Path, out: Path, split: str) -> list[Sample]:
    stored = cached(
        out / case / f"{split}.pt",
        lambda: [(x, image, truth.byte()) for x, image, truth in CASES[case](data, out, split)],
    )
    return [Sample(*sample) for sample in stored]
