"""What a command is given for one input, and what it makes of it."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import Segmentation, _checks
from .._arrays import to_numpy
from .._io.picture import Picture, ReadOptions, check_size, suffix
from .._io.read import read
from .._io.render import middle
from .._io.resampling import on_finer_grid


class Item(NamedTuple):
    """An image or a volume, or one frame of a time-lapse."""

    picture: Picture
    companions: dict[str, np.ndarray]  # by flag, each (K, *S)


class Outcome(NamedTuple):
    result: Segmentation[np.ndarray]
    film: list[np.ndarray]  # masks on the way there
    labelled: bool = False  # whether the mask holds objects or strokes' labels, and not classes


def read_picture(path: Path, arguments: Namespace) -> Picture:
    labels = arguments.command == "smooth"
    options = ReadOptions(
        arguments.channel_axis, arguments.max_voxels, labels, arguments.time_as_depth
    )
    picture = read(path, options)
    if arguments.spacing:
        spacing = _checks.spacing(arguments.spacing, len(picture.shape))
        picture = dataclasses.replace(picture, spacing=spacing)
    if not labels:
        return picture
    shape = _finer_shape(picture, arguments)
    check_size(shape, 1, options)
    return on_finer_grid(picture, shape)


def _finer_shape(picture: Picture, arguments: Namespace) -> tuple[int, ...]:
    own, factors = picture.shape, arguments.scale or (1,)
    if arguments.isotropic and not picture.spacing:
        raise ValueError("it has no spacing for --isotropic; pass --spacing.")
    if arguments.isotropic and picture.spacing:
        factors = np.divide(picture.spacing, min(picture.spacing))
    if len(arguments.shape or factors) not in (len(own), len(own) if arguments.shape else 1):
        raise ValueError(f"it has shape {own}; give --shape or --scale a number for each axis.")
    sizes = np.array(arguments.shape or np.multiply(own, factors))
    if not (np.isfinite(sizes) & (sizes >= own)).all():
        raise ValueError(f"it has shape {own}; --shape and --scale can only make that larger.")
    return tuple(round(size) for size in sizes)


def frames_of(picture: Picture) -> list[Picture]:
    """Each frame of a time-lapse; or the picture alone."""
    if not picture.timed:
        return [picture]
    return [dataclasses.replace(picture, pixels=x, interval=None) for x in picture.pixels]


def read_companion(path: Path, picture: Picture, arguments: Namespace) -> list[np.ndarray]:
    """``(K, *S)`` for each frame. The image's dimension settles whether there is a class axis."""
    axis: int | str | None = None
    ndim, count = len(picture.shape), len(frames_of(picture))
    if suffix(path) == ".npy" and path.exists():
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
        if picture.timed and stored.ndim > ndim and len(stored) == count:
            return [np.array(x).reshape(-1, *x.shape[-ndim:]) for x in stored]
        axis = "none" if stored.ndim <= ndim else -1 if stored.shape[:-1] == picture.shape else 0
    found = read(path, ReadOptions(axis, arguments.max_voxels, True, arguments.time_as_depth))
    if picture.timed and not found.timed and len(found.shape) > ndim:
        arrays = list(found.pixels.swapaxes(0, 1))  # a stack that does not declare its time axis
    else:
        arrays = [frame.pixels for frame in frames_of(found)]
    if len(arrays) not in (1, count):
        raise ValueError(f"it has {len(arrays)} frames and the image {count}; give one, or all.")
    return arrays * (count // len(arrays))


def given(arguments: Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def stack(arrays: list[np.ndarray], device: str) -> Tensor:
    stacked = arrays[0][None] if len(arrays) == 1 else np.stack(arrays)
    return torch.from_numpy(np.require(stacked, requirements=["C", "W"])).to(device)


def regions(items: list[Item], device: str) -> Tensor | None:
    """``--roi``, as ``(B, 1, *S)``."""
    if "roi" not in items[0].companions:
        return None
    return stack([item.companions["roi"].max(0, keepdims=True) > 0 for item in items], device)


def still(masks: Tensor) -> np.ndarray:
    """A batch of masks as one picture each, for an animation."""
    return middle(masks.cpu().numpy(), masks.ndim - 1).astype(np.uint8)


def outcomes(batch: Segmentation[Tensor], film: list[np.ndarray]) -> list[Outcome]:
    masks, phis, steps, converged = map(
        to_numpy, (batch.mask, batch.phi, batch.steps, batch.converged)
    )
    return [
        Outcome(
            Segmentation(masks[i], phis[i], int(steps[i]), bool(converged[i]), batch.backend),
            [picture[i] for picture in film],
        )
        for i in range(len(masks))
    ]
