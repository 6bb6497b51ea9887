"""Segmenting objects that may touch."""

from collections.abc import Sequence
from typing import Any

import torch

from ... import _checks
from ..._arrays import Array, PillowImage
from ..._imaging.inputs import read_image, read_valid
from ..constants import SOLVER
from ..loop import Schedule, solve_one
from ..preprocessing.artefacts import remove_artefacts
from ..result import Callback, Segmentation
from .dynamics import ObjectFronts
from .seeds import read_seeds


@torch.no_grad()
def segment_instances(
    image: Array | PillowImage | Sequence[Any],
    seeds: Any = None,
    *,
    channel_axis: int | str | None = None,
    roi: Any = None,
    spacing: _checks.Spacing = None,
    as_is: bool = False,
    max_steps: int = 100,
    tolerance: float | None = SOLVER.tolerance,
    callback: Callback | None = None,
    callback_every: int = 1,
    progress: bool = False,
    backend: str = "auto",
) -> Segmentation[Array]:
    """Give each object of an image or volume a label of its own.

    A watershed gives each seed a basin, which ends at the necks and dark seams between objects.
    Within it, a front moves by the local contrast, and by the brightness around its own seed.
    Fronts cannot leave their basins, so they never merge, and one level set serves them all. The
    other options in the signature mean what they do in :func:`segment`. It takes no model, map or
    numerical option.

    Args:
        image: As for :func:`segment`.
        seeds: A label image ``(*S)``, or points ``[(row, column), ...]``, which get the labels
            1, 2, ... Objects with no seed are left out. By default there is one in each bulge of
            the foreground, which suits roundish objects.

    Returns:
        A :class:`Segmentation`. ``mask`` is ``(*S)``, with 0 for background and a seed's label for
        its object. ``phi`` is ``(*S)``, positive within any object.

    Raises:
        ValueError: If ``seeds`` is empty, does not fit the image, or has two points on one pixel;
            or as for :func:`segment`.

    References:
        :ref:`Zhang et al. <zhang>`, Algorithm 1, with a force of this library's own.

    Example:
        >>> import torch, torch_rdlse as rd
        >>> left, right = (rd.disk((40, 60), (20, x), 12) > 0 for x in (19, 40))
        >>> int(rd.segment_instances(left | right).mask.max())
        2
    """
    schedule = Schedule(max_steps, callback_every, tolerance, progress)
    pixels = read_image(image, channel_axis)[None]
    marks = None if seeds is None else read_seeds(seeds, pixels)
    lengths = _checks.relative_spacing(spacing, pixels.ndim - 2)
    (masked,) = remove_artefacts(pixels, read_valid(pixels, roi), lengths, as_is=as_is)
    return solve_one(image, ObjectFronts(masked, marks, lengths, backend), schedule, callback)
