"""An image in memory, and what all readers share."""

import importlib
import math
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np

MAX_VOXELS = 1024**3
_BYTES_PER_VOXEL = 28  # what segmenting needs beside the image itself
RASTER = (".png", ".jpg", ".jpeg", ".bmp")
TIFF = (".tif", ".tiff")
MEDICAL = (".nii.gz", ".nii", ".nrrd", ".mha", ".dcm")
SUFFIXES = (*RASTER, *TIFF, *MEDICAL, ".npy")


@dataclass
class Picture:
    """Pixels as ``(C, *S)``. ``spacing`` is in array order; the pose is in ITK's (x, y, z)."""

    pixels: np.ndarray
    spacing: tuple[float, ...] | None = None
    origin: tuple[float, ...] | None = None
    direction: tuple[float, ...] | None = None
    unit: str | None = None
    thickness: float = 1.0  # of a volume of one slice, which is read as an image

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape[1:]


@dataclass(frozen=True)
class ReadOptions:
    """``channel_axis`` is an axis of the stored array, "none", or None to go by the file."""

    channel_axis: int | str | None = None
    max_voxels: int = MAX_VOXELS
    labels: bool = False  # read a palette's indices, not its colours


def suffix(path: Path) -> str:
    """The lower-case suffix if it is an image format's, else ""."""
    return next((known for known in SUFFIXES if path.name.lower().endswith(known)), "")


def stem(path: Path) -> str:
    """The name without an image format's suffix."""
    return path.name[: len(path.name) - len(suffix(path))]


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'This needs the {extra} extra. In the checkout, run: pip install ".[{extra}]"'
        ) from error


def check_size(shape: tuple[int, ...], channels: int, options: ReadOptions) -> None:
    """Refuse an image by its header, before any pixel is read."""
    import psutil

    voxels, size = math.prod(shape), " x ".join(map(str, shape))
    if voxels > options.max_voxels:
        raise ValueError(
            f"{size} is past the limit of {options.max_voxels} voxels; raise it with --max-voxels."
        )
    needed, free = voxels * (_BYTES_PER_VOXEL + 8 * channels), psutil.virtual_memory().available
    if needed > free:
        raise ValueError(
            f"{size} needs about {needed / 1e9:.1f} GB of memory and {free / 1e9:.1f} GB is free; "
            "crop or downsample it."
        )


def resolve_channel_axis(
    shape: tuple[int, ...], declared: int | None, ambiguous: bool, options: ReadOptions
) -> int | None:
    """The stored array's channel axis, once the shape is known to be usable and small enough."""
    axis = declared
    if isinstance(options.channel_axis, int):
        if not -len(shape) <= options.channel_axis < len(shape):
            raise ValueError(f"--channel-axis {options.channel_axis} is no axis of shape {shape}.")
        axis = options.channel_axis % len(shape)
    elif options.channel_axis == "none":
        axis = None
    elif ambiguous:
        raise ValueError(
            f"shape {shape} may be slices or colour channels; pass --channel-axis none for "
            "slices, or --channel-axis N with the channels' axis."
        )
    spatial = tuple(size for index, size in enumerate(shape) if index != axis)
    if len(spatial) not in (2, 3) or 0 in shape:
        raise ValueError(
            f"shape {shape} is neither an image nor a volume; save one time point to a file, "
            "or name the channels' axis with --channel-axis."
        )
    check_size(spatial, 1 if axis is None else shape[axis], options)
    return axis


def channels_first(array: np.ndarray, axis: int | None) -> np.ndarray:
    """``(C, *S)`` in this machine's byte order."""
    if array.dtype.kind not in "biuf":
        raise ValueError(f"its values are {array.dtype}; save real numbers.")
    array = array.astype(array.dtype.newbyteorder("="), copy=False)
    return array[None] if axis is None else np.moveaxis(array, axis, 0)


def plain_colours(pixels: np.ndarray, *, alpha: bool) -> np.ndarray:
    """Drop alpha unless it alone holds the picture, and make grey that was saved as RGB grey."""
    if alpha:
        flat = pixels[:-1].reshape(len(pixels) - 1, -1)
        pixels = pixels[-1:] if (flat == flat[:, :1]).all() else pixels[:-1]
    return pixels[:1] if len(pixels) > 1 and (pixels == pixels[:1]).all() else pixels
