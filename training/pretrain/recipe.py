"""Trains the refiner from a seed, on generated scenes alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from pytorch_optimizer import SOAP
from torch import nn
from tqdm import tqdm

import torch_rdlse as rd
from torch_rdlse._training.loss import refinement_loss
from torch_rdlse.io import atomic

from .batches import batch

UPDATES = 19000
_RATE = 2.5e-3
_CARRIED = 12  # the last inputs of the network come from the coarser level
_SAVE_EVERY = 250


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
