"""Between NumPy arrays, Pillow images and tensors."""

import sys
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

Array = TypeVar("Array", np.ndarray, Tensor)


class PillowImage(Protocol):
    """``PIL.Image.Image``, without importing it."""

    @property
    def mode(self) -> str: ...


def as_tensor(name: str, array: Any) -> Tensor:
    """A tensor that shares the array's memory if it can. Nothing ever writes to it."""
    if isinstance(array, Tensor):
        return array.detach().as_subclass(Tensor)
    values = np.asarray(array)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be an array of real numbers; got {type(array).__name__}.")
    if not (values.flags.writeable and values.dtype.isnative) or min(values.strides, default=0) < 0:
        values = np.array(values, values.dtype.newbyteorder("="), order="C")
    return torch.from_numpy(values)


def to_numpy(array: Any) -> np.ndarray:
    """Any array or tensor as a NumPy array, shared where it can be."""
    if not isinstance(array, Tensor):
        return np.asarray(array)
    return (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)


def uploaded(values: np.ndarray | Tensor, device: torch.device) -> Tensor:
    """On a device, without waiting for it; but MPS would read memory that may be gone by then."""
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(values)
    return tensor.to(device, non_blocking=tensor.device.type == "cpu" and device.type != "mps")


def plain_colours(pixels: np.ndarray, *, alpha: bool) -> np.ndarray:
    """Drop alpha unless it alone holds the picture, and make grey that was saved as RGB grey."""
    if alpha:
        flat = pixels[:-1].reshape(len(pixels) - 1, -1)
        pixels = pixels[-1:] if (flat == flat[:, :1]).all() else pixels[:-1]
    return pixels[:1] if len(pixels) > 1 and (pixels == pixels[:1]).all() else pixels


def is_pillow(image: Any) -> bool:
    module = sys.modules.get("PIL.Image")  # if it is not loaded, this is no such image
    return module is not None and isinstance(image, module.Image)


def pillow_pixels(image: Any, *, labels: bool = False) -> np.ndarray:
    """A Pillow image of any mode as ``(C, H, W)``. ``labels`` keeps a palette's indices."""
    if image.mode in ("1", "La"):
        image = image.convert("L" if image.mode == "1" else "LA")
    elif image.mode in ("CMYK", "YCbCr", "HSV", "RGBX"):
        image = image.convert("RGB")
    elif image.mode in ("PA", "RGBa") or (image.mode == "P" and not labels):
        image = image.convert("RGBA")
    pixels = np.moveaxis(np.atleast_3d(np.asarray(image)), -1, 0)
    if image.mode == "LAB":  # a and b are stored as signed bytes
        return np.concatenate([pixels[:1], pixels[1:] ^ 128])
    return plain_colours(pixels, alpha=image.mode in ("LA", "RGBA"))
