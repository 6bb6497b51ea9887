"""Segmenting from a few painted strokes."""

from collections.abc import Sequence
from typing import Any

import torch

from ... import _checks
from ..._arrays import Array, PillowImage
from ..._imaging.inputs import read_image, read_label_image, read_strokes, read_valid
from ..constants import SOLVER
from ..loop import Schedule, solve_one
from ..preprocessing.artefacts import remove_artefacts
from ..result import Callback, Segmentation
from .dynamics import LabelFronts


@torch.no_grad()
def segment_scribbles(
    image: Array | PillowImage | Sequence[Any],
    scribbles: Any,
    *,
    channel_axis: int | str | None = None,
    init: Any = None,
    roi: Any = None,
    spacing: _checks.Spacing = None,
    as_is: bool = False,
    max_steps: int = 500,
    tolerance: float | None = SOLVER.tolerance,
    callback: Callback | None = None,
    callback_every: int = 1,
    progress: bool = False,
    backend: str = "auto",
) -> Segmentation[Array]:
    """Give each pixel of an image or volume the label of one of a few strokes.

    A label's front is pushed by the density of its colours, and by how few edges lie between a
    pixel and its strokes. In a volume, strokes on a few slices are enough. The other options in
    the signature mean what they do in :func:`segment`. It takes no model, map or numerical option.

    Args:
        image: As for :func:`segment`.
        scribbles: ``(*S)`` whole numbers: 0 is unmarked, and each positive number a label. The
            background needs a label too.
        init: The last result, or its ``mask``, to update after more strokes.
        roi: ``(*S)``, a mask of where to work. Outside it, an unmarked pixel is 0 in the result.

    Returns:
        A :class:`Segmentation`. ``mask`` is ``(*S)`` labels, and a marked pixel keeps its own.
        ``phi`` is ``(K, *S)``, one level set for each label, in rising order.

    Raises:
        ValueError: If ``scribbles`` has fewer than two labels, values that are negative or not
            whole, or another shape than the image; or as for :func:`segment`.

    References:
        :ref:`Zhang et al. <zhang>`, Algorithm 1, with a force of this library's own.

    Example:
        >>> import numpy as np, skimage.data, torch_rdlse as rd
        >>> strokes = np.zeros((303, 384), int)
        >>> strokes[125, 35:55], strokes[160, 10:370] = 2, 1
        >>> mask = rd.segment_scribbles(skimage.data.coins(), strokes).mask
        >>> int(mask[115, 45]), int(mask[90, 45])
        (2, 1)
    """
    schedule = Schedule(max_steps, callback_every, tolerance, progress)
    pixels = read_image(image, channel_axis)[None]
    marks = read_label_image("scribbles", scribbles, pixels)[None, None]
    lengths, allowed = _checks.relative_spacing(spacing, pixels.ndim - 2), read_valid(pixels, roi)
    (masked,) = remove_artefacts(pixels, allowed, lengths, as_is=as_is)
    if masked.valid is not None:  # what looks like padding counts where it has a stroke
        marked = marks > 0 if allowed is None else (marks > 0) & allowed
        if (marked & ~masked.valid).any():
            masked = masked._replace(valid=allowed)
    strokes = read_strokes(marks[:, 0], unmarked=0, valid=masked.valid)
    if len(strokes.labels) < 2:
        found = f"only the label {int(strokes.labels[0])}" if len(strokes.labels) else "no strokes"
        raise ValueError(
            f"scribbles has {found}{'' if roi is None else ' within roi'}; mark the object with "
            "one positive number and the background with another."
        )
    last = init.mask if isinstance(init, Segmentation) else init
    last = None if last is None else read_label_image("init", last, pixels)[None, None]
    fronts = LabelFronts(masked, marks, strokes, last, lengths, backend)
    return solve_one(image, fronts, schedule, callback)
