"""What ``rdlse segment`` and ``rdlse refine`` do with a batch of images."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import Refine, Segmentation, segment_batch
from .._io.picture import Picture, ReadOptions, suffix
from .._io.read import read
from .._io.render import middle
from .arguments import MODEL_FLAGS, MODELS

_MAX_FRAMES = 100
_MASK_LOGIT = 3.0


class Item(NamedTuple):
    picture: Picture
    companion: np.ndarray | None


class Outcome(NamedTuple):
    result: Segmentation  # of NumPy arrays
    frames: list[np.ndarray]


def _given(arguments: Namespace, names: Any) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _stack(arrays: list[Any], device: str) -> Tensor:
    stacked = arrays[0][None] if len(arrays) == 1 else np.stack(arrays)
    return torch.from_numpy(np.require(stacked, requirements=["C", "W"])).to(device)


def _read_companion(path: Path, picture: Picture, arguments: Namespace) -> np.ndarray:
    """``(K, *S)``. The image's dimension settles whether an array has a class axis."""
    axis: int | str | None = None
    if suffix(path) == ".npy" and path.exists():
        shape = np.load(path, mmap_mode="r", allow_pickle=False).shape
        axis = (
            "none" if len(shape) <= len(picture.shape) else -1 if shape[:-1] == picture.shape else 0
        )
    return read(path, ReadOptions(axis, arguments.max_voxels, labels=True)).pixels


def _outcomes(batch: Segmentation, frames: list[np.ndarray]) -> list[Outcome]:
    masks, phis = batch.mask.cpu().numpy(), batch.phi.cpu().numpy()
    return [
        Outcome(
            Segmentation(
                masks[i], phis[i], int(batch.steps[i]), bool(batch.converged[i]), batch.backend
            ),
            [frame[i] for frame in frames],
        )
        for i in range(len(masks))
    ]


def _frame(masks: Tensor) -> np.ndarray:
    return middle(masks.cpu().numpy(), masks.ndim - 1).astype(np.uint8)


class Segmenting:
    def __init__(self, arguments: Namespace) -> None:
        self.arguments, weights = arguments, _given(arguments, MODEL_FLAGS)
        self.model = None
        if arguments.model or weights:
            name = arguments.model or "chan-vese"
            known = {field.name for field in dataclasses.fields(MODELS[name])}
            if foreign := sorted(set(weights) - known):
                raise ValueError(f"--{foreign[0]} is no option of {name}; choose another --model.")
            if arguments.seed and "balloon" in known:
                weights.setdefault("balloon", -MODELS[name]().balloon)
            self.model = MODELS[name](**weights)

    def read_companion(self, path: Path, picture: Picture) -> np.ndarray:
        return _read_companion(path, picture, self.arguments).max(0)

    def __call__(self, items: list[Item], progress: bool) -> list[Outcome]:
        arguments, frames, stride = self.arguments, [], 2

        def film(state: Segmentation) -> None:
            nonlocal stride
            if int(state.steps.max()) % stride == 0:
                frames.append(_frame(state.mask))
            if len(frames) > _MAX_FRAMES:
                del frames[::2]
                stride *= 2

        starts = [arguments.box or arguments.seed or item.companion for item in items]
        batch = segment_batch(
            _stack([item.picture.pixels for item in items], arguments.device),
            self.model,
            init=None if starts[0] is None else starts,
            spacing=items[0].picture.spacing,
            phases=arguments.phases,
            max_steps=arguments.max_steps,
            callback=film if arguments.gif else None,
            callback_every=2,
            progress=progress,
            backend=arguments.backend,
        )
        return _outcomes(batch, frames)


def _kind(values: np.ndarray) -> str:
    levels = np.unique(values)
    if levels[0] < 0:
        return "logits"
    if len(values) == 1 and (len(levels) <= 2 or (levels[-1] < 32 and not (levels % 1).any())):
        return "mask"
    if levels[-1] <= 1:
        return "probability"
    raise ValueError("its values may be labels, probabilities or logits; say which with --kind.")


def as_logits(values: np.ndarray, kind: str | None) -> np.ndarray:
    """A ``(K, *S)`` mask, probability map or logit map, as logits."""
    kind = kind or _kind(values)
    if kind == "logits":
        return values.astype(np.float32)
    if kind == "probability":
        full = np.iinfo(values.dtype).max if values.dtype.kind in "iu" else 1
        chance = np.clip(values.astype(np.float32) / full, 1e-6, 1 - 1e-6)
        return np.log(chance / (1 - chance) if len(values) == 1 else chance)
    labels = values.max(0, keepdims=True)
    if len(np.unique(labels[labels > 0])) <= 1:
        return np.where(labels > 0, _MASK_LOGIT, -_MASK_LOGIT).astype(np.float32)
    if labels.max() > 255 or labels.min() < 0:
        raise ValueError("labels must lie between 0 and 255; relabel them, or pass another --kind.")
    classes = np.arange(int(labels.max()) + 1).reshape(-1, *[1] * (labels.ndim - 1))
    present = np.isin(classes, labels)
    return np.where(present, (labels == classes) * _MASK_LOGIT, -100).astype(np.float32)


def _backend_in_use(arguments: Namespace) -> str:
    """What ``--backend`` comes to on the device. A refiner chooses as the solver does."""
    pixel = torch.zeros(1, 1, 1, 1, device=arguments.device)
    return segment_batch(pixel, max_steps=0, backend=arguments.backend).backend


class Refining:
    def __init__(self, arguments: Namespace) -> None:
        self.arguments = arguments
        self.options = _given(arguments, ("steps", "region", "mu", "window", "backend"))
        self.steps = Refine(**self.options).steps

    def read_companion(self, path: Path, picture: Picture) -> np.ndarray:
        return as_logits(_read_companion(path, picture, self.arguments), self.arguments.kind)

    @torch.no_grad()
    def __call__(self, items: list[Item], progress: bool) -> list[Outcome]:
        device = self.arguments.device
        images = _stack([item.picture.pixels for item in items], device)
        logits = _stack([item.companion for item in items], device)

        def run(steps: int) -> tuple[Tensor, Tensor]:
            options = {**self.options, "steps": steps, "spacing": items[0].picture.spacing}
            scores = Refine(**options)(logits, images)
            if scores.shape[1] == 1:
                return scores[:, 0] > 0, scores[:, 0]
            first, second = scores.topk(2, dim=1).values.split(1, dim=1)
            return scores.max(1).indices, scores - second.where(scores == first, first)

        shown = range(0, self.steps, self.steps // 20 + 1) if self.arguments.gif else ()
        backend = _backend_in_use(self.arguments)
        count = len(items)
        batch = Segmentation(*run(self.steps), [self.steps] * count, [True] * count, backend)
        return _outcomes(batch, [_frame(run(steps)[0]) for steps in shown])
