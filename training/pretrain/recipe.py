"""Trains the refiner from a seed, on generated scenes alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from pytorch_optimizer import SOAP
from torch import Tensor, nn
from tqdm import tqdm

import torch_rdlse as rd
from torch_rdlse.io import atomic

from ..module import labels_of
from .batches import batch

UPDATES = 13000
_RATE = 2.5e-3
_HARM = 1.05  # spoiling a pixel costs this many times what mending one gains
_THIN = 2.0  # a thin part counts up to this much more among many classes, as in their mean IoU
_WORST = 1.5  # a sample counts once more for each point of IoU that it loses, up to so many
_RIGHT = 3.0  # and one that was wholly right so many times as much
_CARRIED = 12  # the last inputs of the network come from the coarser level
_SAVE_EVERY = 250


def _margins(scores: Tensor, truth: Tensor) -> Tensor:
    """The true class's margin. ``truth`` is one-hot."""
    if scores.shape[1] == 1:
        return torch.where(truth[:, 1], scores[:, 0], -scores[:, 0])
    return (scores * truth).sum(1) - scores.masked_fill(truth, -torch.inf).amax(1)


def _thinness(truth: Tensor) -> Tensor:
    """From 0, where half of the surroundings have the pixel's class, to 1, where none do."""
    shares = truth.float()
    for dim in range(2, truth.ndim):
        lines = F.avg_pool1d(
            shares.movedim(dim, -1).flatten(1, -2), 13, 1, 6, count_include_pad=False
        )
        shares = lines.view_as(shares.movedim(dim, -1)).movedim(-1, dim)
    return (1 - 2 * (shares * truth).sum(1)).clamp(min=0)


def _overlap(scores: Tensor, truth: Tensor) -> Tensor:
    """The mean IoU of the classes but 0, in points."""
    found = F.one_hot(labels_of(scores), truth.shape[1]).movedim(-1, 1).bool()
    both, either = (x[:, 1:].flatten(2).sum(2) + 10 for x in (found & truth, found | truth))
    return 100 * (both / either).mean(1)


def refinement_loss(refined: Tensor, logits: Tensor, labels: Tensor) -> Tensor:
    """A smooth count of wrong pixels, against that before, so that harm to a good mask counts.

    The scores should have margins of about 4. The samples that it has made worse count the most.
    """
    truth = F.one_hot(labels, max(logits.shape[1], 2)).movedim(-1, 1).bool()
    axes, margins = tuple(range(1, labels.ndim)), _margins(refined, truth)
    was_right = _margins(logits, truth) > 0
    wrong = torch.sigmoid(-1.5 * margins) + 0.15 * F.softplus(-1.5 * margins)
    thin = _thinness(truth) * (_THIN if logits.shape[1] > 3 else was_right)
    wrong = wrong * torch.where(was_right, _HARM, 1.0) * (1 + thin)
    outline = sum((labels.diff(dim=dim) != 0).sum(axes) for dim in axes)
    lost = _overlap(logits, truth) - _overlap(refined, truth)
    weight = (1 + lost.clamp(0, _WORST)) * torch.where(was_right.all(axes), _RIGHT, 1.0)
    return (weight * wrong.sum(axes) / ((~was_right).sum(axes) + 0.7 * outline + 30)).mean()


@contextmanager
def _learning(layer: Any) -> Iterator[None]:
    before = layer.new_holes, layer.caution, layer.spacing, layer.cascade.detach_features
    layer.caution, layer.cascade.detach_features = 0.0, True  # or it would overstate its changes
    try:
        yield
    finally:
        layer.new_holes, layer.caution, layer.spacing, layer.cascade.detach_features = before


def _resume(path: Path, plan: dict[str, int], parts: dict[str, Any]) -> int:
    stored = torch.load(path, weights_only=True)
    if stored.get("plan") != plan:
        raise FileExistsError(
            f"{path} is from a run with {stored.get('plan')}, not {plan}; "
            "use those settings, or delete it to start again."
        )
    for name, part in parts.items():
        part.load_state_dict(stored[name])
    return int(stored["done"])


def start() -> rd.Refine:
    """Version 3 with the weights of version 2, and none yet for its further inputs."""
    layer, weights = rd.Refine.pretrained(version=3), rd.Refine.pretrained(version=2).state_dict()
    name = "cascade.gates.read.weight"
    missing = layer.state_dict()[name].shape[1] - weights[name].shape[1]
    features, carried = weights[name].tensor_split([-_CARRIED], 1)
    layer.load_state_dict(weights | {name: torch.cat([F.pad(features, (0, missing)), carried], 1)})
    return layer


def train(
    layer: rd.Refine, *, seed: int = 0, updates: int = UPDATES, checkpoint: Path | None = None
) -> None:
    """Train a pretrained layer from the weights that it has, or from those in ``checkpoint``.

    A run that resumes ends with the same weights as one that was never stopped.
    """
    optimizer = SOAP(layer.parameters(), _RATE, (0.95, 0.98), weight_decay=0.02)
    plan = {"seed": seed, "updates": updates}
    parts: dict[str, Any] = {"layer": layer, "optimizer": optimizer}
    done = _resume(checkpoint, plan, parts) if checkpoint and checkpoint.exists() else 0
    progress = tqdm(
        range(done, updates), initial=done, total=updates, unit="update", mininterval=30
    )
    with _learning(layer):
        for update in progress:
            scores, images, labels, layer.spacing = batch(seed, update)
            logits = scores.diff(dim=1) if scores.shape[1] == 2 else scores
            layer.new_holes = update % 5 == 0
            optimizer.zero_grad()
            unit = layer._unit(logits)
            refinement_loss(layer(logits, images) / unit, logits / unit, labels).backward()
            nn.utils.clip_grad_norm_(layer.parameters(), 0.5)
            rate = _RATE * min((update + 1) / 60, 1, 1.3 * (1 - update / updates))
            optimizer.param_groups[0]["lr"] = rate
            optimizer.step()
            if checkpoint and (update + 1) % _SAVE_EVERY == 0:
                state = {name: part.state_dict() for name, part in parts.items()}
                with atomic(checkpoint) as draft:
                    torch.save({"plan": plan, "done": update + 1, **state}, draft)
