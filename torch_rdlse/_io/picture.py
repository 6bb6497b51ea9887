"""An image in memory, and what all readers share."""

import importlib
import math
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._labels import label_values
from .geometry import Geometry
from .table import Colours, Label, LabelTable, background_of

MAX_VOXELS = 1024**3
_BYTES_PER_VOXEL = 28  # what segmenting needs beside the image itself
RASTER = (".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp")
TIFF = (".tif", ".tiff")
NIFTI, ITK = (".nii.gz", ".nii"), (".nrrd", ".mha")
SUFFIXES = (*RASTER, *TIFF, *NIFTI, *ITK, ".dcm", ".npy", ".npz")


@dataclass
class Picture:
    """An image, volume or time-lapse, with its geometry.

    Attributes:
        pixels: ``(C, *S)``, or ``(T, C, *S)`` if it is ``timed``.
        spacing: The pixel size along each axis, in array order and in ``unit``.
        origin: The first pixel's position, in ITK's (x, y, z).
        direction: The axes' direction cosines, as ITK lists them.
        unit: Of length, such as ``"mm"``.
        thickness: Of a volume of one slice, which is read as an image.
        interval: Seconds between frames; 0 if a time-lapse does not say, and None if it is none.
        header: Of a NIfTI file.
        system: The coordinate system, as in :class:`Geometry`.
        tags: TIFF's tags for resolution, orientation and a place on a map, by number.
        colours: For labels, the palette or the colour codes that they came in.
        table: For labels, what their file says about them.
        reading: For a second file, one line on how it was read and how it lies on its image.
        nodata: The value of a GeoTIFF's pixels that have no data.
        turn: The EXIF orientation that has been applied to a photograph; 1 is none.
        source: Of a DICOM image, what a DICOM-SEG needs to refer to each slice.
    """

    pixels: np.ndarray
    _: KW_ONLY
    spacing: tuple[float, ...] | None = None
    origin: tuple[float, ...] | None = None
    direction: tuple[float, ...] | None = None
    unit: str | None = None
    thickness: float = 1.0
    interval: float | None = None
    header: Any = None
    system: str | None = None
    tags: dict[int, Any] | None = None
    colours: Colours | None = None
    table: LabelTable | None = None
    reading: str = ""
    nodata: float | None = None
    turn: int = 1
    source: Any = field(default=None, repr=False)

    @property
    def timed(self) -> bool:
        """Whether it is a time-lapse."""
        return self.interval is not None

    @property
    def shape(self) -> tuple[int, ...]:
        """The spatial shape, ``S``."""
        return self.pixels.shape[1 + self.timed :]

    @property
    def labels(self) -> dict[int, Label]:
        """For labels, each that its table lists or that occurs, by value, but the background."""
        found = {x.value: x for x in self.table.labels} if self.table else {}
        shown = self.colours.table if self.colours else {}
        background = background_of(self.pixels, self.colours)
        for layer, pixels in enumerate([self.pixels] if self.timed else self.pixels):
            for value in (int(x) for x in label_values(pixels) if x != background and x % 1 == 0):
                label = found.get(value, Label(value, colour=shown.get(value)))
                found[value] = replace(label, layer=layer)
        last = 0 if self.timed else len(self.pixels) - 1
        return {k: x if x.layer <= last else replace(x, layer=0) for k, x in found.items()}

    @property
    def valid(self) -> np.ndarray | None:
        """With one channel, false where all have the value ``nodata``; None if that is nowhere."""
        if self.nodata is None:
            return None
        valid = (self.pixels != self.nodata).any(int(self.timed), keepdims=True)
        return None if valid.all() else valid

    @property
    def geometry(self) -> Geometry | None:
        """Its spacing, origin, direction, unit and system as one value; None if it has none."""
        if self.spacing is None and self.origin is None:
            return None
        ndim, posed = len(self.shape), len(self.origin or ())
        axes = max(ndim, posed)
        lengths = np.array([*(self.spacing or (1.0,) * ndim)[::-1], self.thickness][:axes])
        affine = np.eye(axes + 1)
        if self.origin is None:
            affine[:-1, -1] = lengths / 2
        else:
            affine[:posed, :posed] = np.reshape(self.direction or np.eye(posed), (posed, posed))
            affine[:posed, -1] = self.origin
        affine[:-1, :-1] = (affine[:-1, :-1] * lengths)[:, ::-1]
        return Geometry(affine, self.unit, self.system, self.origin is not None)


@dataclass(frozen=True)
class ReadOptions:
    """``channel_axis`` is an axis of the stored array, "none", or None to go by the file."""

    channel_axis: int | str | None = None
    max_voxels: int = MAX_VOXELS
    labels: bool = False  # read the numbers as they are stored, such as a palette's indices
    time_as_depth: bool = False
    alpha: bool = False  # keep an alpha channel, as the fourth of four
    beside: Picture | None = None  # the image that it goes with, which settles its axes
    anywhere: bool = False  # a segmentation need not refer to that image
    gaps: bool = False  # a DICOM series may lack slices, which become NaN


def suffix(path: Path) -> str:
    """The lower-case suffix if it is an image format's, else ""."""
    return next((known for known in SUFFIXES if path.name.lower().endswith(known)), "")


def stem(path: Path) -> str:
    """A file's name without its image format's suffix.

    Returns:
        ``"scan"`` for ``scan.nii.gz``. Any other suffix stays.
    """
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


class Axes(NamedTuple):
    """Which axes of a stored array are not spatial."""

    channel: int | None = None
    time: int | None = None

    def spatial(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(size for axis, size in enumerate(shape) if axis not in self)

    def arrange(self, array: np.ndarray) -> np.ndarray:
        """``(C, *S)`` or ``(T, C, *S)``, in this machine's byte order."""
        if array.dtype.kind not in "biuf":
            raise ValueError(f"its values are {array.dtype}; save real numbers.")
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        if self.channel is None:
            array = array[..., None]
        leading = [
            *[self.time] * (self.time is not None),
            -1 if self.channel is None else self.channel,
        ]
        return np.moveaxis(array, leading, range(len(leading)))  # type: ignore[arg-type]


def class_axis(shape: tuple[int, ...], image: tuple[int, ...]) -> int:
    """Of a stack that does not say: the first, unless the other axes tell that it is the last."""
    is_short = shape[1:] != image and 4 * shape[-1] <= min(shape[:-1])
    return len(shape) - 1 if shape[:-1] == image or is_short else 0


def resolve_axes(
    shape: tuple[int, ...],
    options: ReadOptions,
    *,
    channel: int | None = None,
    time: int | None = None,
    ambiguous: bool = False,
) -> Axes:
    """From what a file declares and the user says, if the shape is usable and small enough."""
    if isinstance(options.channel_axis, int):
        if not -len(shape) <= options.channel_axis < len(shape):
            raise ValueError(f"--channel-axis {options.channel_axis} is no axis of shape {shape}.")
        channel = options.channel_axis % len(shape)
    elif options.channel_axis == "none":
        channel = None
    elif (image := options.beside) and len(shape) == 4 and channel is None and time is None:
        channel = class_axis(shape, image.shape)
    elif image and ambiguous:
        channel = class_axis(shape, image.shape) if len(image.shape) == 2 else None
    elif ambiguous:
        raise ValueError(
            f"shape {shape} may be slices or colour channels; pass --channel-axis none for "
            "slices, or --channel-axis N with the channels' axis."
        )
    axes = Axes(channel, None if options.time_as_depth or time == channel else time)
    if len(axes.spatial(shape)) not in (2, 3) or 0 in shape:
        raise ValueError(
            f"shape {shape} is neither an image nor a volume, nor declared a time-lapse; save one "
            "time point to a file, or name the channels' axis with --channel-axis."
        )
    sizes = tuple(size for axis, size in enumerate(shape) if axis != channel)
    check_size(sizes, 1 if channel is None else shape[channel], options)
    return axes
