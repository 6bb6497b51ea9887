"""NumPy's own files, which say nothing of their axes."""

from pathlib import Path

import numpy as np

from ..picture import Picture, ReadOptions, class_axis, resolve_axes
from ..table import NUMPY, LabelTable


def _axes_beside(shape: tuple[int, ...], image: Picture) -> dict[str, int | None]:
    """The image's own axes settle which are time and classes."""
    spare = len(shape) - len(image.shape)
    timed = image.timed and spare > 0 and shape[0] == len(image.pixels)
    channel = timed + class_axis(shape[timed:], image.shape) if spare > timed else None
    return {"time": 0 if timed else None, "channel": channel}


def read(path: Path, options: ReadOptions) -> Picture:
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(
            "it is cut short or holds Python objects, which are never unpickled; "
            "save an array of numbers with numpy.save."
        ) from error
    return picture_of(stored, options)


def picture_of(stored: np.ndarray, options: ReadOptions) -> Picture:
    image, fields = options.beside, dict[str, int]()
    if image and not image.timed and stored.ndim == len(image.shape) + 2 and stored.shape[1] == 1:
        stored, fields = stored[:, 0], {"batched": True}  # (N, 1, *S), as from SAM
    shape = stored.shape
    if options.beside:
        axes = resolve_axes(shape, options, **_axes_beside(shape, options.beside))  # type: ignore[arg-type]
    else:
        ambiguous = len(shape) == 3 and (1 < shape[0] <= 4 or 1 < shape[-1] <= 4)
        single = next((k for k in (0, len(shape) - 1) if len(shape) > 2 and shape[k] == 1), None)
        axes = resolve_axes(shape, options, channel=single, ambiguous=ambiguous and single is None)
    fields |= {"axis": -1} if axes.channel == len(shape) - 1 else {}
    return Picture(
        axes.arrange(np.array(stored)),
        interval=None if axes.time is None else 0.0,
        table=LabelTable(format=NUMPY, fields=fields) if fields and options.labels else None,
    )
