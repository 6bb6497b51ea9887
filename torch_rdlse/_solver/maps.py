"""Reading the maps of ``segment``: an edge indicator, a velocity, and a model's weights."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._arrays import is_pillow
from .._equation.models import EdgeModel, Model
from .._imaging.inputs import read_pixels

_ROUNDING = 1e-4  # by which an edge indicator may pass its range, as after an interpolation


def with_weights(model: Model | None, weights: dict[str, Any]) -> Model | None:
    """The model, with the weights that a call names in place of its own."""
    for name in weights:
        if model is None or name not in model._weights:
            known = "no model" if model is None else type(model).__name__
            takes = "" if model is None else f", whose weights are {', '.join(model._weights)}"
            raise TypeError(f"{name!r} is no option of segment, and it was given {known}{takes}.")
    return dataclasses.replace(model, **weights) if weights else model  # type: ignore[type-var]


def read_maps(
    model: Model | None, edge: Any, velocity: Any, images: Tensor, valid: Tensor | None
) -> dict[str, Tensor]:
    """By their names in ``Equation.pose``. Each is ``(B, C, *S or ones)``."""
    maps, ndim = {}, images.ndim - 2
    if edge is not None:
        if not isinstance(model, EdgeModel):
            raise TypeError("edge= needs a model that follows edges, such as GAC(balloon=1).")
        maps["edge"] = _edge(_read("edge", edge, 1, images, valid))
    if velocity is not None:
        maps["velocity"] = _read("velocity", velocity, ndim, images, valid)
    for name, (term, _) in ({} if model is None else model._weights).items():
        if not isinstance(value := getattr(model, name), Tensor):
            continue
        if value.ndim <= 1 or (value.ndim == images.ndim and 1 in value.shape[2:]):
            like = images.new_zeros((), dtype=torch.float32).expand_as(images[:, :1])
            maps[name] = _checks.weight(name, value.detach(), like)
        else:
            maps[name] = _read(name, value, 1, images, valid)
        if term not in ("speed", "bound") and (lowest := float(maps[name].min())) < 0:
            raise ValueError(f"{name} must not be negative, but goes down to {lowest:g}; clip it.")
    return {name: x.expand(len(images), *x.shape[1:]) for name, x in maps.items()}


def _read(name: str, given: Any, channels: int, images: Tensor, valid: Tensor | None) -> Tensor:
    values = read_pixels(name, np.asarray(given) if is_pillow(given) else given)
    shape, count = tuple(images.shape[2:]), len(images)
    leads: list[tuple[int, ...]] = [(channels,), (1, channels), (count, channels)]
    leads += [(), (count,)] * (channels == 1)
    if tuple(values.shape) not in [(*lead, *shape) for lead in leads]:
        own = shape if channels == 1 else (channels, *shape)
        batch = f", or {(count, channels, *shape)} for the batch" if count > 1 else ""
        raise ValueError(f"{name} has shape {tuple(values.shape)}; it must have {own}{batch}.")
    if values.is_complex():
        raise TypeError(f"{name} is complex; pass real numbers.")
    values = values.reshape(-1, channels, *shape).float().to(images.device)
    if valid is not None:  # as in the image's own indicator, what does not count has no edges
        values = values.where(valid, float(name == "edge"))
    _checks.finite(name, values, always=True)
    return values


def _edge(values: Tensor) -> Tensor:
    lowest, highest = float(values.min()), float(values.max())
    if lowest < -_ROUNDING or highest > 1 + _ROUNDING:
        raise ValueError(
            f"edge runs from {lowest:g} to {highest:g}; it must lie between 0, on an edge, and 1, "
            "far from any. Pass 1 / (1 + strength) for an edge strength, or sigmoid(-logits)."
        )
    return values
