"""Argument checks, shared by every entry point and backend."""

import itertools
import math
import numbers
import sys
import traceback
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ._runtime.mode import mode_of

Spacing = float | Sequence[float] | None


def callers_level() -> int:
    """The ``stacklevel`` at which a warning names the first caller outside torch and us."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame in frames)
    return 1 + sum(1 for _ in itertools.takewhile({"torch", __package__}.__contains__, packages))


def choice(name: str, value: Any, options: tuple[Any, ...]) -> None:
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def number(name: str, value: Any, *, minimum: float = -math.inf) -> None:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number; got {type(value).__name__}.")
    if not -math.inf < float(value) < math.inf:
        raise ValueError(f"{name} must be finite; got {value}.")
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}; got {value}.")


def positive(name: str, value: Any) -> None:
    number(name, value)
    if value <= 0:
        raise ValueError(f"{name} must be positive; got {value}.")


def count(name: str, value: Any, *, minimum: int = 0) -> None:
    if not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}; got {value!r}.")


def odd(name: str, value: Any) -> None:
    count(name, value, minimum=3)
    if value % 2 == 0:
        raise ValueError(f"{name} must be odd, so that it has a centre; use {value + 1}.")


def stored_spacing(value: Any) -> float | tuple[float, ...] | None:
    """Spacing as plain floats, before the dimension is known."""
    if value is None:
        return None
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Sequence):
        for h in value:
            positive("spacing", h)
        return tuple([float(h) for h in value])
    positive("spacing", value)
    return float(value)


def spacing(value: Spacing, ndim: int) -> tuple[float, ...]:
    """One positive length an axis."""
    stored = stored_spacing(value)
    if not isinstance(stored, tuple):
        return (stored or 1.0,) * ndim
    if len(stored) != ndim:
        raise ValueError(
            f"spacing has {len(stored)} entries but the data has {ndim} spatial axes; "
            "give one for each, in array order."
        )
    return stored


def relative_spacing(value: Spacing, ndim: int) -> tuple[float, ...]:
    """One length an axis, in pixels of the finest one."""
    lengths = spacing(value, ndim)
    return tuple([h / min(lengths) for h in lengths])


def batch(name: str, value: Any) -> None:
    """A non-empty, real ``(B, C, *S)`` tensor with 2 or 3 spatial axes."""
    if not isinstance(value, Tensor):
        raise TypeError(
            f"{name} must be a tensor; got {type(value).__name__}. Use torch.as_tensor."
        )
    if value.ndim not in (4, 5) or 0 in value.shape[1:]:
        raise ValueError(
            f"{name} must have shape (B, C, H, W) or (B, C, D, H, W) with no empty axis; got "
            f"{tuple(value.shape)}. For one grey image, use {name}[None, None]."
        )
    if value.is_complex():
        raise TypeError(f"{name} is complex; pass its .abs() or .real.")


def field(name: str, value: Any, like: Tensor, *, channels: int | None = None) -> Tensor:
    """``value`` as a field on the grid of ``like``, in its dtype."""
    batch(name, value)
    if (
        value.shape[2:] != like.shape[2:]
        or (value.shape[0] != 1 and value.shape[0] != like.shape[0])
        or (channels is not None and value.shape[1] != channels)
    ):
        wanted = ", ".join(map(str, (like.shape[0], channels or "C", *like.shape[2:])))
        raise ValueError(f"{name} must have shape ({wanted}); got {tuple(value.shape)}.")
    if value.device != like.device:
        raise ValueError(f"{name} is on {value.device}; move it to {like.device}, like the rest.")
    finite(name, value)
    return value.to(like.dtype)


def weight(name: str, value: Any, like: Tensor, *, per_pixel: bool = True) -> Tensor:
    """A scalar, per-sample or per-pixel weight, shaped ``(B or 1, 1, *S or ones)``."""
    ones = (1,) * (like.ndim - 1)
    if not isinstance(value, Tensor):
        number(name, value)
        return like.new_full((1, *ones), float(value))
    given = tuple(value.shape)
    if value.ndim <= 1:
        value = value.reshape(-1, *ones)
    elif value.shape == like.shape[2:]:
        value = value[None, None]
    target = like.shape if per_pixel else (like.shape[0], *ones)
    if value.ndim != like.ndim or any(
        size != 1 and size != full for size, full in zip(value.shape, target, strict=True)
    ):
        pixels = f", or {tuple(like.shape)} per pixel" if per_pixel else ""
        raise ValueError(
            f"{name} has shape {given}; it must be a scalar, ({like.shape[0]},) per sample{pixels}."
        )
    finite(name, value)
    return value.to(like.device, like.dtype)


def finite(name: str, value: Tensor, *, always: bool = False) -> None:
    if not (value.is_floating_point() and (always or mode_of(value).readable)):
        return
    value = value.detach().as_subclass(Tensor)
    # A sum finds them in one pass and no memory; only a suspect tensor gets the exact count.
    if not math.isfinite(value.sum()) and (bad := int((~value.isfinite()).sum())):
        raise ValueError(
            f"{name} has {bad} NaN or infinite values; replace them, for example with nan_to_num."
        )


def working_dtype(value: Tensor) -> torch.dtype:
    """float64 stays; all else is computed in float32."""
    return torch.float64 if value.dtype == torch.float64 else torch.float32
